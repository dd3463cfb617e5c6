//! Rewrites a parsed procedure so that it pays for the work that Rhai would do unseen.
//!
//! Afterwards every array or map that an expression yields has been paid for and checked for
//! depth, and every operator is a plain call. Whatever is not known here is refused.

use std::mem::take;
use std::num::NonZeroU8;

use rhai::{
    AST, ASTFlags, ASTNode, BinaryExpr, Expr, FlowControl, FnCallExpr, FnCallHashes,
    ImmutableString, Module, Position, ScriptFuncDef, Shared, Stmt, StmtBlock,
};

use super::compiled::{ARGS, Body};
use super::guards::Guard;
use super::library;
use super::position::placed;
use super::sandbox::STACK_LEVELS;
use crate::{Error, Result};

/// The stack levels of calling a `fn`, beside those of its body.
const CALL_LEVELS: usize = 2;

struct Rewriter<'a> {
    guard_calls: &'a [FnCallExpr],
    /// Each `fn`, in the order of [`signature`].
    defined: &'a [&'a Shared<ScriptFuncDef>],
    in_function: bool,
    depth: usize,
    deepest: usize,
}

/// The procedure's body and its functions.
pub(super) fn guarded(ast: &AST, guard_calls: &[FnCallExpr]) -> Result<(Body, Vec<Body>)> {
    // Rhai keeps functions in hash order, and which fault is reported must not depend on it.
    let mut defined: Vec<_> = ast.iter_fn_def().collect();
    defined.sort_by_key(|def| (signature(def), &def.this_type));
    let defined = &defined;
    let mut rewriter = Rewriter { guard_calls, defined, in_function: false, depth: 0, deepest: 0 };
    let body = rewriter.body(ast.statements().to_vec(), &[])?;
    let functions: Result<_> = defined.iter().map(|def| rewriter.function(def)).collect();
    Ok((body, functions?))
}

impl Rewriter<'_> {
    fn function(&mut self, definition: &Shared<ScriptFuncDef>) -> Result<Body> {
        let position = definition.body.start_position();
        if definition.this_type.is_some() {
            return Err(refusal("a `fn` cannot be a method", position));
        }
        (self.in_function, self.depth, self.deepest) = (true, CALL_LEVELS, CALL_LEVELS);
        self.body(statements_of(definition), &definition.params)
    }

    fn body(&mut self, mut statements: Vec<Stmt>, parameters: &[ImmutableString]) -> Result<Body> {
        statements.iter_mut().try_for_each(|statement| self.statement(statement))?;
        let ast = AST::new(statements, Module::new());
        Ok(Body { ast, parameters: parameters.to_vec(), depth: self.deepest })
    }

    fn block(&mut self, block: &mut StmtBlock) -> Result<()> {
        block.statements_mut().iter_mut().try_for_each(|statement| self.statement(statement))
    }

    fn statement(&mut self, statement: &mut Stmt) -> Result<()> {
        let position = statement.position();
        self.descend(position)?;
        match statement {
            Stmt::Noop(_) | Stmt::Return(None, ..) => {}
            Stmt::Expr(expr) | Stmt::Return(Some(expr), ..) => self.expression(expr)?,
            Stmt::Block(block) => self.block(block)?,
            Stmt::Var(definition, ..) => self.expression(&mut definition.1)?,
            Stmt::Assignment(assignment) => self.assignment(&mut assignment.1)?,
            Stmt::FnCall(call, _) => {
                *statement = Stmt::Expr(self.call(call, position)?.into());
            }
            Stmt::If(flow, _) => {
                self.expression(&mut flow.expr)?;
                self.block(&mut flow.body)?;
                self.block(&mut flow.branch)?;
            }
            Stmt::While(flow, _) | Stmt::Do(flow, ..) => self.repetition(flow)?,
            Stmt::For(parts, _) => self.repetition(&mut parts.2)?,
            Stmt::BreakLoop(value, ..) => {
                value.iter_mut().try_for_each(|value| self.expression(value))?;
            }
            Stmt::Switch(parts, _) => {
                let (subject, cases) = &mut **parts;
                self.under_guard([&mut *subject], position)?;
                let repeats = cases.cases.values().map(|case| case.blocks.len()).max().unwrap_or(0);
                let tries = Expr::IntegerConstant((cases.ranges.len() + repeats) as i64, position);
                *subject = self.guard(Guard::Subject, [take(subject), tries], position);
                for case in &mut cases.expressions {
                    self.expression(&mut case.lhs)?;
                    self.expression(&mut case.rhs)?;
                }
            }
            Stmt::TryCatch(flow, _) => self.try_catch(flow, position)?,
            _ => return Err(refusal("this statement is not available", position)),
        }
        self.depth -= 1;
        Ok(())
    }

    fn repetition(&mut self, flow: &mut FlowControl) -> Result<()> {
        self.expression(&mut flow.expr)?;
        self.block(&mut flow.body)
    }

    fn try_catch(&mut self, flow: &mut FlowControl, position: Position) -> Result<()> {
        self.block(&mut flow.body)?;
        self.block(&mut flow.branch)?;
        let mut caught = flow.expr.clone();
        if let Expr::Variable(_, offset, _) = &mut caught {
            *offset = Some(NonZeroU8::MIN);
        }
        let paying = self.guard(Guard::Caught, [caught], position);
        flow.branch.statements_mut().insert(0, Stmt::Expr(paying.into()));
        Ok(())
    }

    fn assignment(&mut self, assignment: &mut BinaryExpr) -> Result<()> {
        let BinaryExpr { lhs: target, rhs: value } = assignment;
        self.expression(value)?;
        match target {
            Expr::Variable(..) => self.variable(target),
            Expr::Dot(link, ..) | Expr::Index(link, ..) if is_variable(&link.lhs) => {
                match self.chain(target)? {
                    Accessor::Property => {}
                    Accessor::Index => self.wrap(Guard::Stored, value),
                    Accessor::Method => return Err(not_assignable(target)),
                }
                Ok(())
            }
            _ => Err(not_assignable(target)),
        }
    }

    fn expression(&mut self, expr: &mut Expr) -> Result<()> {
        let (position, depth) = (expr.position(), self.depth);
        self.descend(position)?;
        // Guards take stack as well.
        if matches!(expr, Expr::Array(..) | Expr::Map(..) | Expr::InterpolatedString(..)) {
            self.descend(position)?;
        }
        if matches!(expr, Expr::InterpolatedString(..)) {
            self.descend(position)?;
        }
        match expr {
            Expr::FloatConstant(number, _) if !number.is_finite() => {
                return Err(refusal("the number is too large", position));
            }
            Expr::Unit(_)
            | Expr::BoolConstant(..)
            | Expr::IntegerConstant(..)
            | Expr::FloatConstant(..)
            | Expr::CharConstant(..)
            | Expr::StringConstant(..) => {}
            Expr::ThisPtr(_) => return Err(refusal("`this` is not available", position)),
            Expr::Variable(..) => {
                self.variable(expr)?;
                let read = self.guard_call(Guard::Read, []);
                *expr = method_call(take(expr), read, position);
            }
            Expr::InterpolatedString(pieces, _) => {
                for piece in pieces.iter_mut() {
                    self.expression(piece)?;
                    self.wrap(Guard::Piece, piece);
                }
                self.wrap(Guard::Joined, expr);
            }
            Expr::Array(items, _) => {
                items.iter_mut().try_for_each(|item| self.expression(item))?;
                self.wrap(Guard::Made, expr);
            }
            Expr::Map(map, _) => {
                map.0.iter_mut().try_for_each(|(_, item)| self.expression(item))?;
                self.wrap(Guard::Made, expr);
            }
            Expr::And(operands, _) | Expr::Or(operands, _) | Expr::Coalesce(operands, _) => {
                operands.iter_mut().try_for_each(|operand| self.expression(operand))?;
            }
            Expr::Stmt(block) => self.block(block)?,
            Expr::FnCall(call, _) => *expr = self.call(call, position)?,
            Expr::Dot(..) | Expr::Index(..) => {
                if self.chain(expr)? != Accessor::Method {
                    self.wrap(Guard::Made, expr);
                }
            }
            _ => return Err(refusal("this expression is not available", position)),
        }
        self.depth = depth;
        Ok(())
    }

    /// The parser has given an offset to every variable that the procedure declares.
    fn variable(&self, expr: &Expr) -> Result<()> {
        let Expr::Variable(variable, None, position) = expr else { return Ok(()) };
        match (variable.0, variable.1.as_str()) {
            (Some(_), _) => Ok(()),
            (None, ARGS) if !self.in_function => Ok(()),
            (None, name) if self.in_function => {
                let hint = "a `fn` sees only its parameters and its own variables";
                Err(refusal(format!("there is no variable `{name}`; {hint}"), *position))
            }
            (None, name) => Err(refusal(format!("there is no variable `{name}`"), *position)),
        }
    }

    fn call(&mut self, call: &mut FnCallExpr, position: Position) -> Result<Expr> {
        if call.capture_parent_scope {
            return Err(refusal("a call with `!` is not available", position));
        }
        let args = take(&mut call.args);
        let mut call = FnCallExpr { args, name: call.name.clone(), op_token: None, ..*call };
        let wanted = (call.name.as_str(), call.args.len());
        if let Ok(number) = self.defined.binary_search_by_key(&wanted, |def| signature(def)) {
            self.under_guard(&mut call.args, position)?;
            let number = Expr::IntegerConstant(number as i64, position);
            let args = Expr::Array(call.args.into_iter().collect(), position);
            return Ok(self.guard(Guard::Call, [number, args], position));
        }
        let is_operator = !call.name.starts_with(char::is_alphabetic);
        if is_operator || !call.args.first().is_some_and(is_variable) {
            self.library_call(&mut call, 0, position)?;
            return Ok(Expr::FnCall(call.into(), position));
        }
        // As a method call it takes the variable by reference. Rhai would copy a constant unseen.
        let receiver = call.args.remove(0);
        self.variable(&receiver)?;
        self.library_call(&mut call, 1, position)?;
        Ok(method_call(receiver, call, position))
    }

    fn library_call(
        &mut self,
        call: &mut FnCallExpr,
        receivers: usize,
        at: Position,
    ) -> Result<()> {
        let (name, arity) = (call.name.as_str(), receivers + call.args.len());
        if !library::has(name, arity) {
            let plural = if arity == 1 { "" } else { "s" };
            let message = format!("there is no function `{name}` of {arity} argument{plural}");
            return Err(refusal(message, at));
        }
        call.hashes = FnCallHashes::from_native_only(call.hashes.native());
        call.args.iter_mut().try_for_each(|arg| self.expression(arg))
    }

    /// Guards `root.a[b].c()`, which Rhai follows by reference, and returns its last link.
    fn chain(&mut self, chain: &mut Expr) -> Result<Accessor> {
        let depth = self.depth;
        let mut rest = chain;
        let mut reached_by = None;
        let last = loop {
            let position = rest.position();
            self.descend(position)?;
            let ends = rest.options().contains(ASTFlags::BREAK);
            let is_index = matches!(rest, Expr::Index(..));
            let (Expr::Dot(pair, ..) | Expr::Index(pair, ..)) = rest else {
                return Err(refusal("this expression is not available", position));
            };
            match reached_by {
                Some(is_index) => self.link(&mut pair.lhs, is_index).map(drop)?,
                None if is_variable(&pair.lhs) => self.variable(&pair.lhs)?,
                None => self.expression(&mut pair.lhs)?,
            }
            if ends || !matches!(pair.rhs, Expr::Dot(..) | Expr::Index(..)) {
                break self.link(&mut pair.rhs, is_index)?;
            }
            (rest, reached_by) = (&mut pair.rhs, Some(is_index));
        };
        self.depth = depth;
        Ok(last)
    }

    fn link(&mut self, link: &mut Expr, is_index: bool) -> Result<Accessor> {
        match link {
            Expr::IntegerConstant(0..16, _) if is_index => Ok(Accessor::Index),
            _ if is_index => {
                let position = link.position();
                self.under_guard([&mut *link], position)?;
                self.wrap(Guard::Index, link);
                Ok(Accessor::Index)
            }
            Expr::Property(..) => Ok(Accessor::Property),
            Expr::MethodCall(call, position) => {
                if !library::has(&call.name, call.args.len() + 1)
                    && self.defined.iter().any(|def| def.name == call.name)
                {
                    return Err(refusal("a `fn` cannot be called as a method", *position));
                }
                self.library_call(call, 1, *position)?;
                Ok(Accessor::Method)
            }
            _ => Err(refusal("a property or a method must follow `.`", link.position())),
        }
    }

    /// Rewrites the arguments of a guard, which takes a stack level of its own.
    fn under_guard<'e>(
        &mut self,
        args: impl IntoIterator<Item = &'e mut Expr>,
        position: Position,
    ) -> Result<()> {
        self.descend(position)?;
        args.into_iter().try_for_each(|arg| self.expression(arg))?;
        self.depth -= 1;
        Ok(())
    }

    fn descend(&mut self, position: Position) -> Result<()> {
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        if self.depth > STACK_LEVELS {
            return Err(too_deep(position));
        }
        Ok(())
    }

    fn wrap(&self, guard: Guard, expr: &mut Expr) {
        let position = expr.start_position();
        *expr = self.guard(guard, [take(expr)], position);
    }

    fn guard(&self, guard: Guard, args: impl IntoIterator<Item = Expr>, at: Position) -> Expr {
        Expr::FnCall(self.guard_call(guard, args).into(), at)
    }

    fn guard_call(&self, guard: Guard, args: impl IntoIterator<Item = Expr>) -> FnCallExpr {
        let parsed = &self.guard_calls[guard as usize];
        FnCallExpr {
            name: parsed.name.clone(),
            hashes: FnCallHashes::from_native_only(parsed.hashes.native()),
            args: args.into_iter().collect(),
            capture_parent_scope: false,
            op_token: None,
        }
    }
}

/// How one link of a chain such as `root.a[b].c()` reaches into the value before it.
#[derive(PartialEq)]
enum Accessor {
    Property,
    Index,
    Method,
}

fn is_variable(expr: &Expr) -> bool {
    matches!(expr, Expr::Variable(..))
}

fn method_call(receiver: Expr, call: FnCallExpr, position: Position) -> Expr {
    let pair = BinaryExpr { lhs: receiver, rhs: Expr::MethodCall(call.into(), position) };
    Expr::Dot(pair.into(), ASTFlags::empty(), position)
}

fn signature(definition: &ScriptFuncDef) -> (&str, usize) {
    (&definition.name, definition.params.len())
}

/// Walking is the only way that Rhai offers to see inside a `fn`.
fn statements_of(definition: &Shared<ScriptFuncDef>) -> Vec<Stmt> {
    let mut alone = Module::new();
    alone.set_script_fn(definition.clone());
    let mut statements = Vec::new();
    AST::new([], alone).walk(&mut |path: &[ASTNode]| {
        if let [ASTNode::Stmt(statement)] = path {
            statements.push((*statement).clone());
        }
        true
    });
    statements
}

pub(super) fn too_deep(position: Position) -> Error {
    refusal("the procedure is nested too deeply", position)
}

fn not_assignable(target: &Expr) -> Error {
    refusal("only a variable or a part of one can be assigned to", target.start_position())
}

fn refusal(message: impl ToString, position: Position) -> Error {
    placed(Error::invalid(message), position)
}
