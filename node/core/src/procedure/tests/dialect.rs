//! What an app's choice of Rhai's features could change. `.ci/run rhai` runs this with them on.

use super::*;

fn with_budget(source: &str) -> (Result<()>, String) {
    let mut budget = Budget::for_write();
    (run(source, "null", &mut Rows::default(), &mut budget), format!("{budget:?}"))
}

#[test]
fn a_doc_comment_ends_and_costs_as_any_other() {
    let places = [
        "@ fn f() { 1 } throw f();",
        "@ throw 1;",
        "fn f() { @ 1 } throw f();",
        "throw [1, @ -9223372036854775808];",
        "throw `a${ @ #{b: `${1 @}`} @ }c` @;",
        "let x = 1; @ x / 0",
        "let @ = 1;",
        "throw 1; @",
    ];
    let comments = [
        ("/// é `\n", "//x é `\n"),
        ("////\r\n", "//xx\r\n"),
        ("//! a\n/// b\n", "//x a\n//x b\n"),
        ("/** \" /** } */\n */", "/*x \" /*x } */\n */"),
        ("/***/", "/*x*/"),
        ("/**//**/", "        "),
    ];
    for place in places {
        for (doc, ordinary) in comments {
            let source = place.replace('@', doc);
            assert_eq!(
                with_budget(&source),
                with_budget(&place.replace('@', ordinary)),
                "{source}"
            );
        }
    }
}

#[test]
fn a_string_keeps_what_looks_like_a_comment() {
    let source =
        r##"throw "///é\"/**/" + #"//!"/**"# + `/** ${ #{a: "///"}.a }/// \${/**/}` + 'é';"##;
    assert_eq!(reason(source), r#"///é"/**///!"/**/** ////// ${/**/}é"#);
}

#[test]
fn a_name_is_ascii() {
    assert_eq!(refusal("throw é;"), "line 1, column 7: Unexpected 'é'");
    assert_eq!(refusal("let x = `${ñ}é`;"), "line 1, column 12: Unexpected 'ñ'");
    assert_eq!(refusal("throw $ é;"), refusal("throw $ e;"));
    for source in ["let café = 1;", "#{é: 1}", "args.é", "fn é() {}"] {
        assert_eq!(refusal(source), refusal(&source.replace('é', "€")).replace('€', "é"));
    }
}

/// With `decimal`, Rhai gives a number that is no float a second chance.
#[test]
fn a_malformed_number_stays_so() {
    for number in ["1e+", "1e-", "1.5e+"] {
        assert_eq!(refusal(number), format!("line 1, column 1: Invalid number: '{number}'"));
    }
}

/// Without the features, Rhai itself is the model. With them, no such token may reach its parser.
#[test]
fn making_source_plain_changes_nothing_else() {
    let pieces = [
        "///", "//!", "//", "/**", "/*", "*/", "/**/", "/", "*", "\n", "\r", " ", "`", "`${", "${",
        "}", "}`", "{", "#{a:", "\"", "'", "#\"", "\"#", "\\", "é", "€", "1", "1.", "-", "a", ";",
        "+", "!in", "(", ")", "0x1",
    ];
    let model = rhai::Engine::new_raw();
    let has_features = model.compile("/// a").is_err() || rhai::is_valid_identifier("é");
    let mut engine = rhai::Engine::new_raw();
    #[expect(deprecated, reason = "Rhai marks this as volatile, and its version is pinned")]
    engine.on_parse_token(|token, _, _| match token {
        rhai::Token::Comment(text) => panic!("the parser met {text}"),
        rhai::Token::Identifier(name) if !name.is_ascii() => panic!("the parser met {name}"),
        other => super::super::dialect::restore(other),
    });
    let mut random = fastrand::Rng::with_seed(1995);
    let mut parsed = 0;
    for _ in 0..50_000 {
        let length = random.usize(1..10);
        let source: String = (0..length).map(|_| random.choice(pieces).unwrap()).collect();
        let ours = super::super::dialect::parse(&engine, &source);
        parsed += usize::from(ours.is_ok());
        if !has_features {
            assert_eq!(format!("{ours:?}"), format!("{:?}", model.compile(&source)), "{source:?}");
        }
    }
    assert!(parsed > 5000, "only {parsed} parsed");
}
