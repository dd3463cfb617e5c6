//! Reads the sources, and fails on a circle of imports or on an import from a higher floor.
//!
//! An import is a path that leads to an item, and it counts against the module that defines the
//! item. A method call names no path, so it is not seen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::mem::replace;

use syn::buffer::{Cursor, TokenBuffer};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, Meta, Token, UseTree, Visibility};

/// The core's top-level modules, bottom first. Each may use only those on lower floors.
const FLOORS: &[&[&str]] = &[
    &["error", "invariant", "parallel"],
    &["level", "limits", "panics", "warning"],
    &["budget", "codec"],
    &["secrecy"],
    &["host"],
    &["row"],
    &["procedure", "sql"],
    &["log"],
    &["event", "ticket", "write"],
    &["entry", "news", "status"],
    &["store"],
    &["ranges"],
    &["revoked", "state"],
    &["pending", "staging"],
    &["chain"],
    &["contents"],
    &["levels", "session"],
    &["recovery"],
    &["replica"],
    &["wire"],
    &["transfer"],
    &["client", "sync"],
    &["bundle"],
];

#[test]
fn no_imports_form_a_circle() {
    let found = ["core", "net"].map(|name| {
        let circles = Crate::on_disk(name).circles();
        circles.iter().map(|circle| format!("\nin node/{name}, {circle}")).collect::<String>()
    });
    assert!(found.concat().is_empty(), "{}", found.concat());
}

#[test]
fn the_core_uses_only_lower_floors() {
    let faults = Crate::on_disk("core").floor_faults(FLOORS);
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn a_planted_circle_is_found() {
    let circles = |b: &str| {
        let lib = "mod a; mod b; pub use self::a::A as Renamed; pub(crate) use a::*;";
        let a = "use crate::b::B; pub struct A;";
        Crate::of(&[("lib.rs", lib), ("a.rs", a), ("b.rs", b)]).circles()
    };
    for b in [
        "use super::{a::{A}};",
        "use crate::Renamed;",
        "use crate::A;",
        "use crate::a::*;",
        "use crate::a::{self}; fn f(_: a::A) {}",
        "fn f() { vec![(crate::a::A::new())]; }",
        "pub use crate::a::A; fn f(_: A) {}",
        "mod inline { use super::super::a::A; }",
        "#[cfg(not(test))] use crate::a::A;",
        "fn f() { #[cfg(test)] g(); crate::a::A; }",
    ] {
        let found = circles(b);
        assert!(found.iter().any(|circle| circle.starts_with("a.rs -> b.rs -> a.rs")), "{b}");
    }
    for b in [
        "pub(crate) use crate::a::A;",
        "/// [`crate::a::A`]\nfn f() { g!(\"crate::a::A\"); } // crate::a::A",
        "#[cfg(test)] mod tests;",
        "#[cfg(any(test, feature = \"testing\"))] use crate::a::A;",
        "impl B { #[cfg(test)] fn f(_: crate::a::A) {} }",
        "fn f() { #[cfg(test)] crate::a::A::new(); }",
    ] {
        assert_eq!(circles(b), [""; 0], "{b}");
    }
}

#[test]
fn a_circle_of_modules_is_found_though_their_files_form_none() {
    let planted = Crate::of(&[
        ("lib.rs", "mod a; mod b;"),
        ("a/mod.rs", "mod high; mod low; pub(crate) use low::Low;"),
        ("a/high.rs", "use crate::b::B;"),
        ("a/low.rs", "pub struct Low;"),
        ("b.rs", "use crate::a::Low; pub struct B;"),
    ]);
    let circle = "a -> b -> a\n  a/high.rs uses crate::b::B\n  b.rs uses crate::a::Low";
    assert_eq!(planted.circles(), [circle]);
}

#[test]
fn a_planted_fault_in_the_floors_is_found() {
    let planted =
        Crate::of(&[("lib.rs", "mod a; mod b;"), ("a.rs", ""), ("b.rs", "use crate::a::A;")]);
    assert_eq!(planted.floor_faults(&[&["a"], &["b"]]), [""; 0]);
    let not_below = "b.rs uses crate::a::A, but a is not below b";
    assert_eq!(planted.floor_faults(&[&["b"], &["a"]]), [not_below]);
    assert_eq!(planted.floor_faults(&[&["a", "b"]]), [not_below]);
    assert_eq!(planted.floor_faults(&[&["a", "c"]]), ["b is on no floor", "c is not a module"]);
}

/// The segments of a path. A module is known by its path from the crate's root.
type Path = Vec<String>;

/// Gives the text of a file under `src`, if there is one.
type Sources<'a> = &'a dyn Fn(&str) -> Option<String>;

/// Who uses whom, with an example.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

/// A crate without its test code.
#[derive(Default)]
struct Crate {
    modules: BTreeMap<Path, Module>,
}

#[derive(Default)]
struct Module {
    file: String,
    defined: BTreeSet<String>,
    /// The names that `use` brings in, re-exported or not.
    aliases: BTreeMap<String, Path>,
    globs: Vec<Path>,
    /// Every path that it mentions, except in re-exports.
    mentions: Vec<Path>,
}

/// Where a path leads.
enum Target {
    Module(Path),
    ItemOf(Path),
    OtherCrate,
}

struct Import<'a> {
    from: &'a Path,
    to: Path,
    example: String,
}

impl Crate {
    fn on_disk(name: &str) -> Self {
        let src = format!("{}/../{name}/src", env!("CARGO_MANIFEST_DIR"));
        Self::read(&|file| fs::read_to_string(format!("{src}/{file}")).ok())
    }

    fn of(files: &[(&str, &str)]) -> Self {
        Self::read(&|file| files.iter().find(|found| found.0 == file).map(|found| found.1.into()))
    }

    fn read(sources: Sources) -> Self {
        let mut read = Self::default();
        read.add_file(Path::new(), &["lib.rs".into()], sources);
        read
    }

    fn add_file(&mut self, path: Path, candidates: &[String], sources: Sources) {
        let (file, text) = candidates
            .iter()
            .find_map(|file| Some((file, sources(file)?)))
            .unwrap_or_else(|| panic!("none of {candidates:?} can be read"));
        let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.add_module(path, file, &parsed.items, sources);
    }

    fn add_module(&mut self, path: Path, file: &str, items: &[Item], sources: Sources) {
        let module = Module { file: file.into(), ..Module::default() };
        let mut scanner = Scanner { module, in_test_code: false };
        for item in items {
            match item {
                Item::Mod(child) if child.attrs.iter().any(marks_test_code) => {}
                Item::Mod(child) => {
                    let path = joined(&path, &child.ident);
                    if let Some((_, items)) = &child.content {
                        self.add_module(path, file, items, sources);
                    } else {
                        let files = [".rs", "/mod.rs"].map(|end| path.join("/") + end);
                        self.add_file(path, &files, sources);
                    }
                }
                _ => {
                    scanner.module.defined.extend(name_of(item));
                    scanner.visit_item(item);
                }
            }
        }
        self.modules.insert(path, scanner.module);
    }

    /// `open` holds the look-ups in progress, since globs and aliases may lead back to them.
    fn resolve(&self, from: &Path, path: &[String], open: &[Path]) -> Target {
        let mut module = from.clone();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                _ => match self.look_up(&module, name, index + 1 == path.len(), open) {
                    Some(Target::Module(inner)) => module = inner,
                    Some(target) => return target,
                    None if index == 0 => return Target::OtherCrate,
                    // A macro may have defined it.
                    None => return Target::ItemOf(module),
                },
            }
        }
        Target::Module(module)
    }

    fn look_up(&self, at: &Path, name: &str, is_last: bool, open: &[Path]) -> Option<Target> {
        let (module, full) = (&self.modules[at], joined(at, name));
        let child = self.modules.contains_key(&full).then(|| Target::Module(full.clone()));
        // A function may share a module's name, but only a module has more segments after it.
        if open.contains(&full) || (child.is_some() && !is_last) {
            return child;
        }
        let open = &[open, &[full]].concat();
        if let Some(path) = module.aliases.get(name) {
            return Some(self.resolve(at, path, open));
        }
        if module.defined.contains(name) {
            return Some(Target::ItemOf(at.clone()));
        }
        child.or_else(|| {
            module.globs.iter().find_map(|glob| match self.resolve(at, glob, open) {
                Target::Module(other) => self.look_up(&other, name, is_last, open),
                _ => None,
            })
        })
    }

    fn imports(&self) -> impl Iterator<Item = Import<'_>> {
        self.modules.iter().flat_map(move |(from, module)| {
            module.mentions.iter().filter_map(move |path| {
                let Target::ItemOf(to) = self.resolve(from, path, &[]) else { return None };
                let example = format!("{} uses {}", module.file, path.join("::"));
                Some(Import { from, to, example })
            })
        })
    }

    /// Circles of files, and then circles of sibling modules with all that is inside them.
    fn circles(&self) -> Vec<String> {
        let (mut files, mut siblings) = (Graph::new(), Graph::new());
        for Import { from, to, example } in self.imports() {
            let add = |graph: &mut Graph, user: String, used: String| {
                if user != used {
                    graph.entry(user).or_default().entry(used).or_insert(example.clone());
                }
            };
            add(&mut files, self.modules[from].file.clone(), self.modules[&to].file.clone());
            if let Some(fork) = from.iter().zip(&to).position(|(one, other)| one != other) {
                add(&mut siblings, from[..=fork].join("::"), to[..=fork].join("::"));
            }
        }
        [files, siblings].iter().flat_map(circles_in).collect()
    }

    fn floor_faults(&self, floors: &[&[&str]]) -> Vec<String> {
        let floor = |name: &str| floors.iter().position(|floor| floor.contains(&name));
        let tops: BTreeSet<&str> = self.modules.keys().filter_map(|path| top(path)).collect();
        let unlisted = tops.iter().filter(|name| floor(name).is_none());
        let stale = floors.iter().copied().flatten().filter(|name| !tops.contains(*name));
        let mut upward = BTreeMap::new();
        for Import { from, to, example } in self.imports() {
            let Some(user) = top(from) else { continue };
            // The root is above every floor.
            let (used, height) =
                top(&to).map_or(("lib.rs", Some(floors.len())), |used| (used, floor(used)));
            if user != used && floor(user).zip(height).is_some_and(|(own, other)| other >= own) {
                let fault = format!("{example}, but {used} is not below {user}");
                upward.entry((from, used.to_owned())).or_insert(fault);
            }
        }
        let unlisted = unlisted.map(|name| format!("{name} is on no floor"));
        let stale = stale.map(|name| format!("{name} is not a module"));
        unlisted.chain(stale).chain(upward.into_values()).collect()
    }
}

/// Describes the shortest circle through each node that is on one.
fn circles_in(graph: &Graph) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let circles = graph.keys().filter_map(|start| shortest_circle(graph, start));
    circles
        .filter(|circle| seen.insert(BTreeSet::from_iter(circle.clone())))
        .map(|circle| {
            let examples = circle.windows(2).map(|pair| &graph[pair[0]][pair[1]]);
            examples.fold(circle.join(" -> "), |text, example| format!("{text}\n  {example}"))
        })
        .collect()
}

fn shortest_circle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let mut reached = BTreeSet::new();
    let mut routes = VecDeque::from([vec![start]]);
    while let Some(route) = routes.pop_front() {
        for next in graph.get(route[route.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&route[..], &[next.as_str()]].concat();
            if next == start {
                return Some(longer);
            }
            if reached.insert(next) {
                routes.push_back(longer);
            }
        }
    }
    None
}

/// Collects the paths in one module's items.
struct Scanner {
    module: Module,
    /// Whether an attribute has marked the node that is being visited.
    in_test_code: bool,
}

impl Scanner {
    fn scan_use(&mut self, prefix: &[String], tree: &UseTree, is_import: bool) {
        let (path, alias) = match tree {
            UseTree::Path(step) => {
                return self.scan_use(&joined(prefix, &step.ident), &step.tree, is_import);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.scan_use(prefix, tree, is_import));
            }
            UseTree::Name(leaf) if leaf.ident == "self" => (prefix.into(), prefix.last().cloned()),
            UseTree::Name(leaf) => (joined(prefix, &leaf.ident), Some(leaf.ident.to_string())),
            UseTree::Rename(leaf) => (joined(prefix, &leaf.ident), Some(leaf.rename.to_string())),
            UseTree::Glob(_) => {
                self.module.globs.push(prefix.into());
                (joined(prefix, "*"), None)
            }
        };
        self.module.aliases.extend(alias.map(|alias| (alias, path.clone())));
        self.module.mentions.extend(is_import.then_some(path));
    }

    /// The arguments of macros and attributes are not parsed, so this looks for `a::b` in them.
    fn scan_tokens(&mut self, mut cursor: Cursor) {
        while let Some((_, mut next)) = cursor.token_tree() {
            if let Some((inside, ..)) = cursor.any_group() {
                self.scan_tokens(inside);
            } else if let Some((first, _)) = cursor.ident() {
                let mut path = vec![first.to_string()];
                while let Some((name, rest)) = past_colons(next).and_then(Cursor::ident) {
                    path.push(name.to_string());
                    next = rest;
                }
                self.module.mentions.push(path);
            }
            cursor = next;
        }
    }
}

/// Visits nodes that can carry a `cfg`, and forgets the paths in those that prove to be test code.
macro_rules! visit_unless_test_code {
    ($($method:ident: $node:ident),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            let before = self.module.mentions.len();
            let outer = replace(&mut self.in_test_code, false);
            visit::$method(self, node);
            if replace(&mut self.in_test_code, outer) {
                self.module.mentions.truncate(before);
            }
        }
    )*};
}

impl Visit<'_> for Scanner {
    visit_unless_test_code!(
        visit_item: Item, visit_impl_item: ImplItem, visit_trait_item: TraitItem, visit_stmt: Stmt,
        visit_arm: Arm, visit_field: Field, visit_field_value: FieldValue, visit_variant: Variant,
        visit_fn_arg: FnArg
    );

    fn visit_attribute(&mut self, attribute: &Attribute) {
        self.in_test_code |= marks_test_code(attribute);
        if let Meta::List(list) = &attribute.meta {
            self.scan_tokens(TokenBuffer::new2(list.tokens.clone()).begin());
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !item.attrs.iter().any(marks_test_code) && item.leading_colon.is_none() {
            self.scan_use(&[], &item.tree, matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan_tokens(TokenBuffer::new2(call.tokens.clone()).begin());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            let segments = path.segments.iter().map(|segment| segment.ident.to_string());
            self.module.mentions.push(segments.collect());
        }
        visit::visit_path(self, path);
    }
}

fn marks_test_code(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg")
        && attribute.parse_args().is_ok_and(|c| holds_only_in_tests(&c))
}

fn holds_only_in_tests(condition: &Meta) -> bool {
    match condition {
        Meta::Path(name) => name.is_ident("test") || name.is_ident("doctest"),
        Meta::NameValue(pair) => {
            let syn::Expr::Lit(value) = &pair.value else { return false };
            matches!(&value.lit, syn::Lit::Str(feature) if feature.value() == "testing")
        }
        Meta::List(list) => {
            let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
            parts.is_ok_and(|parts| {
                (list.path.is_ident("any") && parts.iter().all(holds_only_in_tests))
                    || (list.path.is_ident("all") && parts.iter().any(holds_only_in_tests))
            })
        }
    }
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

fn past_colons(cursor: Cursor) -> Option<Cursor> {
    (0..2).try_fold(cursor, |cursor, _| {
        cursor.punct().filter(|(mark, _)| mark.as_char() == ':').map(|(_, rest)| rest)
    })
}

fn joined(path: &[String], name: impl ToString) -> Path {
    [path, &[name.to_string()]].concat()
}

fn top(path: &[String]) -> Option<&str> {
    path.first().map(String::as_str)
}
