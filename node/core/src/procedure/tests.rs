use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::*;
use crate::limits::{BUDGET_UNITS, NESTING, SOURCE_BYTES};

mod dialect;
mod language;

const REBOOK: &str = r#"
for slot in args.alternates {
    if query("SELECT _key FROM meetings WHERE day = ?", [slot.day]).is_empty() {
        put("meetings", args.title, slot);
        return;
    }
}
throw "no free slot";
"#;

/// Rows by "table/key". A query finds those whose `day` is its parameter, or else all of them.
#[derive(Default)]
struct Rows {
    rows: BTreeMap<String, String>,
    failure: Option<Error>,
}

impl Rows {
    fn with(name: &str, row: impl ToString) -> Self {
        Self { rows: [(name.to_owned(), row.to_string())].into(), failure: None }
    }

    fn run(&mut self, source: &str, args: impl ToString) -> Result<()> {
        run(source, &args.to_string(), self, &mut Budget::for_write())
    }

    fn working(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }
}

impl MergeData for Rows {
    fn get(&mut self, table: &str, key: &str, _: &mut Budget) -> Result<Option<String>> {
        self.working()?;
        Ok(self.rows.get(&format!("{table}/{key}")).cloned())
    }

    fn query(&mut self, _: &str, params: &[Value], _: &mut Budget) -> Result<Vec<String>> {
        self.working()?;
        let day = |row: &str| serde_json::from_str::<Value>(row).unwrap()["day"].take();
        let matches = |row: &&String| params.first().is_none_or(|wanted| day(row) == *wanted);
        Ok(self.rows.values().filter(matches).cloned().collect())
    }

    fn put(&mut self, table: &str, key: &str, row: String) -> Result<()> {
        self.working()?;
        self.rows.insert(format!("{table}/{key}"), row);
        Ok(())
    }

    fn delete(&mut self, table: &str, key: &str) -> Result<()> {
        self.working()?;
        self.rows.remove(&format!("{table}/{key}"));
        Ok(())
    }
}

fn reason(source: &str) -> String {
    let error = Rows::default().run(source, "{}").expect_err(source);
    assert_eq!(error.kind(), ErrorKind::Invalid);
    error.to_string()
}

fn refusal(source: &str) -> String {
    let error = check(source).expect_err(source);
    assert_eq!(error.kind(), ErrorKind::Invalid);
    error.to_string()
}

/// Leaves a quarter of a usual thread's stack to the replica and its queries.
fn on_small_stack(test: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(1536 * 1024).spawn(test).unwrap().join().unwrap();
}

fn alternates() -> Value {
    json!({"title": "budget", "alternates": [{"day": "mon"}, {"day": "tue", "start": 570}]})
}

#[test]
fn takes_the_first_free_alternate_then_gives_up() {
    let mut rows = Rows::with("meetings/lunch", json!({"day": "mon"}));
    rows.run(REBOOK, alternates()).unwrap();
    assert_eq!(rows.rows["meetings/budget"], r#"{"day":"tue","start":570}"#);
    assert_eq!(rows.run(REBOOK, alternates()), Err(Error::invalid("no free slot")));
}

#[test]
fn reads_its_own_changes() {
    let source = r#"
        put("t", "a", #{n: 1, _key: "b", inner: #{_key: 'c'}});
        let first = get("t", "a");
        let count = query("SELECT * FROM t").len();
        delete("t", "a");
        throw [first, count, get("t", "a")];"#;
    assert_eq!(reason(source), r#"[#{"inner": #{"_key": "c"}, "n": 1}, 1, ()]"#);
}

#[test]
fn a_row_passes_through_unchanged() {
    let deepest = format!("{}{}", "[".repeat(NESTING - 1), "]".repeat(NESTING - 1));
    let numbers = "[18446744073709551615,-9223372036854775808,1.0,0.1,1e300]";
    let row = format!(r#"{{"a":{numbers},"b":[null,true,"é\n"],"c":{deepest}}}"#);
    let mut rows = Rows::with("t/a", &row);
    rows.run(r#"put("t", "b", query("SELECT * FROM t")[0])"#, "null").unwrap();
    assert_eq!(rows.rows["t/b"], row);
}

#[test]
fn rows_and_args_of_300_kb_are_usable() {
    let slots = vec![json!({"day": "1995-12-18", "start": 900, "end": 960}); 7000];
    for large in [json!("x".repeat(300_000)), json!(slots)] {
        let mut rows = Rows::with("t/a", json!({"large": large, "n": 1}));
        rows.run(r#"let row = get("t", "a"); row.n += 1; put("t", "a", row);"#, "null").unwrap();
        rows.run(r#"put("t", "b", args)"#, json!({"large": large, "n": 2})).unwrap();
        assert!(rows.rows["t/a"].len() > 300_000 && rows.rows["t/a"] == rows.rows["t/b"]);
    }
}

#[test]
fn a_large_value_does_not_slow_work_beside_it() {
    let source = "let sum = 0; for i in 0..2000 { sum += args.items[i]; } throw sum;";
    let args = json!({"text": "x".repeat(300_000), "items": vec![1; 20_000]});
    assert_eq!(Rows::default().run(source, args), Err(Error::invalid("2000")));
}

#[test]
fn args_that_are_too_large_or_malformed_are_named() {
    let error = Rows::default().run("", json!(vec![0; 2_000_000])).unwrap_err().to_string();
    assert!(error.starts_with("args: ") && error.contains("over its budget"), "{error}");
    let error = Rows::default().run("", "[1,").unwrap_err().to_string();
    assert!(error.starts_with("args: bad JSON"), "{error}");
    let error = Rows::default().run("", "[".repeat(10_000)).unwrap_err().to_string();
    assert_eq!(error, "args: a value is nested more than 72 levels deep");
}

#[test]
fn an_error_from_the_data_keeps_its_kind_and_cannot_be_caught() {
    let calls =
        [r#"get("t", "k")"#, r#"query("q")"#, r#"put("t", "k", #{})"#, r#"delete("t", "k")"#];
    for call in calls {
        for (body, place) in [("f()", "line 1, column 10"), (call, "line 2, column 7")] {
            let source = format!("fn f() {{ {call} }}\ntry {{ {body} }} catch {{ }}");
            let mut rows = Rows { failure: Some(Error::failed("disk")), ..Rows::default() };
            assert_eq!(rows.run(&source, "null"), Err(Error::failed("disk")));
            rows.failure = Some(Error::invalid("bad name"));
            assert_eq!(rows.run(&source, "null"), Err(Error::invalid("bad name").at(place)));
        }
    }
}

#[test]
#[should_panic(expected = "expected ident")]
fn a_panic_in_the_data_is_not_taken_for_a_conflict() {
    let _ = Rows::with("t/k", "not JSON").run(r#"query("q", [1])"#, "null");
}

#[test]
fn a_long_reason_is_cut_between_chars() {
    let cut = reason(r#"let s = "€"; for i in 0..10 { s += s; } throw s;"#);
    assert_eq!(cut, "€".repeat(REASON_BYTES / 3));
}

/// Replicas must agree on where a budget ends. If this number changes, so has the protocol.
#[test]
fn the_work_counted_is_fixed_and_ignores_the_cache() {
    const UNITS: u64 = 63_356;
    let run_with = |units: u64| {
        let mut budget = Budget::for_write();
        budget.spend(BUDGET_UNITS - units).unwrap();
        let mut rows = Rows::with("meetings/lunch", json!({"day": "mon"}));
        run(REBOOK, &alternates().to_string(), &mut rows, &mut budget).is_ok()
    };
    let with_empty_cache = |units| std::thread::spawn(move || run_with(units)).join().unwrap();
    let least = (0..1_000_000).collect::<Vec<u64>>().partition_point(|units| !run_with(*units));
    assert_eq!(least as u64, UNITS);
    assert!(with_empty_cache(UNITS) && !with_empty_cache(UNITS - 1));
}

#[test]
fn procedures_stay_apart_as_the_cache_turns_over() {
    for number in (0..40).chain((0..40).rev()) {
        assert_eq!(reason(&format!("fn f() {{ {number} }} throw f();")), number.to_string());
    }
}

#[test]
fn every_hostile_procedure_meets_a_limit() {
    on_small_stack(|| {
        for (name, source) in HOSTILE {
            let expected = match *name {
                "many parameters" => "at most 16 parameters",
                "many variables" => "more than 256 variables",
                "deep values on a deep stack" => "call each other too deeply",
                _ if name.starts_with("recursion") => "call each other too deeply",
                _ if name.starts_with("nest") => "nested more than 72 levels",
                _ => "over its budget",
            };
            let reason = reason(source);
            assert!(reason.contains(expected), "{name}: {reason}");
        }
    });
}

#[test]
fn deep_source_is_refused_and_the_deepest_allowed_runs() {
    let shapes = [
        ("(", ")"),
        ("[", "]"),
        ("{", "}"),
        ("#{a:", "}"),
        ("`${", "}`"),
        ("len(", ")"),
        ("args[", "]"),
        ("args.get(", ")"),
        ("switch 1 { 1 => ", "}"),
        ("if false {} else { ", "}"),
        ("try {", "} catch {}"),
        ("() ?? return ", ""),
        ("!", ""),
        ("", ".a"),
        ("", "[0]"),
        ("", "[0].a"),
        ("", ".len()"),
        ("", " + 1"),
    ];
    on_small_stack(move || {
        for (open, close) in shapes {
            let nested = |depth| format!("{}args{}", open.repeat(depth), close.repeat(depth));
            let limit = (1..1000).find(|depth| check(&nested(*depth)).is_err()).expect(open);
            assert!(limit > 10, "{open}{close} nests only {limit} deep");
            for depth in [limit, 1000] {
                let refusal = refusal(&nested(depth));
                assert!(refusal.contains("nested too deeply"), "{open}{close}: {refusal}");
            }
            if let Err(error) = Rows::default().run(&nested(limit - 1), "[0]") {
                assert!(error.to_string().starts_with("line 1"), "{error}");
            }
        }
    });
}

#[test]
fn large_source_is_refused() {
    check(&" ".repeat(SOURCE_BYTES)).unwrap();
    let refusal_of_size = refusal(&" ".repeat(SOURCE_BYTES + 1));
    assert_eq!(refusal_of_size, "the procedure takes 65537 bytes; the limit is 65536");
    assert!(refusal(&"1;".repeat(8001)).ends_with("more than 16000 tokens"));
    assert!(refusal(&"#{a: 1};".repeat(1025)).ends_with("more than 1024 fields in map literals"));
    assert!(refusal(&format!("let {};", "a".repeat(129))).ends_with("more than 128 bytes"));
}

/// Splices pieces of valid procedures, which reaches much further than random text does.
#[test]
fn mutated_procedures_end_alike_twice_without_a_panic() {
    let sources: Vec<Vec<&str>> = language::all_sources()
        .map(|source| source.split_inclusive(|c: char| !c.is_alphanumeric()).collect())
        .collect();
    let mut random = fastrand::Rng::with_seed(1995);
    let mut compiled = 0;
    for _ in 0..20_000 {
        let mut pieces = random.choice(&sources).unwrap().clone();
        for _ in 0..random.usize(1..3) {
            let donor = random.choice(&sources).unwrap();
            let (from, to) = (random.usize(..donor.len()), random.usize(..=pieces.len()));
            let graft = donor[from..].iter().copied().take(random.usize(0..5));
            pieces.splice(to..pieces.len().min(to + random.usize(0..3)), graft);
        }
        let source = pieces.concat();
        let outcome = || {
            let mut budget = Budget::for_write();
            budget.spend(BUDGET_UNITS - 500_000).unwrap();
            (run(&source, "[1]", &mut Rows::default(), &mut budget), format!("{budget:?}"))
        };
        let first = outcome();
        assert_eq!(first, outcome(), "{source}");
        let caught_panic = ["in the interpreter", "cannot be parsed"];
        assert!(!caught_panic.iter().any(|text| format!("{first:?}").contains(text)), "{source}");
        compiled += usize::from(check(&source).is_ok());
    }
    assert!(compiled > 1000, "only {compiled} compiled");
}
