//! Turns source into a guarded syntax tree, and keeps the latest few.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use rhai::{Engine, Expr, FnCallExpr, ParseErrorType, Stmt};

use super::compiled::Compiled;
use super::library::Function;
use super::position::placed;
use super::{dialect, engine, guards, rewrite, tokens};
use crate::limits::{self, BUDGET_UNITS, SOURCE_BYTES};
use crate::{Error, Result};

const CACHED_PROCEDURES: usize = 16;
/// The cache's total compile cost, which stands for its memory.
const CACHED_UNITS: u64 = BUDGET_UNITS;

pub(super) struct Compiler {
    pub engine: Engine,
    /// A parsed call of each guard, since only the parser can work out a call's hash.
    guard_calls: Vec<FnCallExpr>,
    /// Oldest first.
    cache: RefCell<Vec<Rc<Compiled>>>,
}

impl Compiler {
    pub fn new() -> Self {
        let mut engine = engine::build();
        let guard_calls = guards::ALL.iter().map(|guard| parse_call(&engine, guard)).collect();
        #[expect(deprecated, reason = "Rhai marks this as volatile, and its version is pinned")]
        engine
            .on_parse_token(|token, position, _| tokens::admit(dialect::restore(token), position));
        Self { engine, guard_calls, cache: RefCell::default() }
    }

    pub fn compile(&self, source: &str) -> Result<Rc<Compiled>> {
        let mut cache = self.cache.borrow_mut();
        let procedure = match cache.iter().rposition(|cached| cached.source == source) {
            Some(index) => cache.remove(index),
            None => Rc::new(self.compile_anew(source)?),
        };
        cache.push(procedure.clone());
        while cache.len() > CACHED_PROCEDURES
            || cache.iter().map(|cached| cached.compile_units).sum::<u64>() > CACHED_UNITS
        {
            cache.remove(0);
        }
        Ok(procedure)
    }

    fn compile_anew(&self, source: &str) -> Result<Compiled> {
        limits::at_most("the procedure", source.len(), SOURCE_BYTES)?;
        let (parsed, compile_units) = tokens::limited(source, || {
            catch_unwind(AssertUnwindSafe(|| dialect::parse(&self.engine, source)))
        })?;
        let ast = parsed.map_err(|_| Error::invalid("the procedure cannot be parsed"))?.map_err(
            |error| match error.err_type() {
                ParseErrorType::ExprTooDeep => rewrite::too_deep(error.position()),
                other => placed(Error::invalid(other), error.position()),
            },
        )?;
        let (body, functions) = rewrite::guarded(&ast, &self.guard_calls)?;
        Ok(Compiled { source: source.to_owned(), body, functions, compile_units })
    }
}

fn parse_call(engine: &Engine, guard: &Function) -> FnCallExpr {
    let source = format!("{}({})", guard.name, vec!["0"; guard.arity].join(","));
    let ast = engine.compile(source).expect("a guard's name is an identifier");
    match ast.statements() {
        [Stmt::Expr(expr)] if let Expr::FnCall(call, _) = &**expr => (**call).clone(),
        other => unreachable!("a call parsed as {other:?}"),
    }
}
