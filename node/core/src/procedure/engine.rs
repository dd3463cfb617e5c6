//! Builds a Rhai engine that knows only our functions and reports every step to the budget.

use std::any::TypeId;
use std::ops::{Range, RangeInclusive};

use rhai::{
    Array, Dynamic, Engine, EvalAltResult, FuncRegistration, ImmutableString, Module,
    NativeCallContext, Position, RhaiFunc, Shared,
};

use super::library::{self, Function};
use super::sandbox::{CallResult, Sandbox, Stop, cost};
use super::{guards, value};

/// Nesting in the parser, where a block takes about four levels.
const PARSER_LEVELS: usize = 96;
const FUNCTIONS: usize = 256;
/// Steps paid for at once, which is faster. The price of a `fn` covers its last, partial batch.
const STEP_BATCH: u64 = 16;

pub(super) fn build() -> Engine {
    let mut module = Module::new();
    for function in library::all().chain(guards::ALL) {
        register(&mut module, function);
    }
    module.set_iterable::<Array>();
    module.set_iterable::<Range<i64>>();
    module.set_iterable::<RangeInclusive<i64>>();
    module.set_iter(TypeId::of::<ImmutableString>(), chars);

    // Rhai's limits on data stay off: checking them walks whole values at no charge. Its depth
    // limits must be set, because their defaults differ between debug and release builds.
    let mut engine = Engine::new_raw();
    engine
        .register_global_module(module.into())
        .set_fast_operators(false)
        .set_allow_anonymous_fn(false)
        .set_max_expr_depths(PARSER_LEVELS, PARSER_LEVELS)
        .set_max_functions(FUNCTIONS)
        .on_progress(pay_for_steps);
    #[expect(deprecated, reason = "Rhai marks this as volatile, and its version is pinned")]
    engine.on_var(|_, offset, context| {
        // Without an offset, Rhai compares the name with that of every variable in scope.
        if offset == 0 {
            charge(8 * context.scope().len() as u64)?;
        }
        Ok(None)
    });
    engine
}

/// Each function takes any types and checks them itself, so none of Rhai's built-in operators is
/// ever chosen.
fn register(module: &mut Module, function: &'static Function) {
    let func = Shared::new(move |_: Option<NativeCallContext>, args: &mut [&mut Dynamic]| {
        Sandbox::with_lent(|sandbox| {
            call(sandbox, function, args).map_err(|stop| raise(sandbox, stop))
        })
    });
    let (has_context, is_pure, is_volatile) = (false, !function.changes_first, true);
    let mut types = vec![TypeId::of::<Dynamic>(); function.arity];
    let by_reference = RhaiFunc::Method { func: func.clone(), has_context, is_pure, is_volatile };
    FuncRegistration::new(function.name).set_into_module_raw(module, &types, by_reference);

    // After a call by reference on `text[i]` or `items.len`, Rhai would write the value back.
    if is_pure {
        for scalar in [TypeId::of::<char>(), TypeId::of::<i64>(), TypeId::of::<bool>()] {
            types[0] = scalar;
            let by_value = RhaiFunc::Pure { func: func.clone(), has_context, is_pure, is_volatile };
            FuncRegistration::new(function.name).set_into_module_raw(module, &types, by_value);
        }
    }
}

fn call(sandbox: &mut Sandbox, function: &Function, args: &mut [&mut Dynamic]) -> CallResult {
    sandbox.spend(cost::CALL)?;
    (function.body)(sandbox, args).map_err(|stop| match stop {
        Stop::WrongTypes => {
            let name = function.name.trim_start_matches("get$");
            let types: Vec<&str> = args.iter().map(|arg| value::type_name(arg)).collect();
            Stop::Mistake(format!("`{name}` cannot take ({})", types.join(", ")))
        }
        other => other,
    })
}

fn pay_for_steps(taken: u64) -> Option<Dynamic> {
    let stopped = taken.is_multiple_of(STEP_BATCH) && charge(STEP_BATCH * cost::STEP).is_err();
    stopped.then_some(Dynamic::UNIT)
}

fn charge(units: u64) -> Result<(), Box<EvalAltResult>> {
    Sandbox::with_lent(|sandbox| sandbox.spend(units).map_err(|stop| raise(sandbox, stop)))
}

fn raise(sandbox: &mut Sandbox, stop: Stop) -> Box<EvalAltResult> {
    Box::new(match stop {
        Stop::Raised(error) => return error,
        Stop::Fatal(error) => {
            sandbox.tally.fatal.get_or_insert(error);
            EvalAltResult::ErrorTerminated(Dynamic::UNIT, Position::NONE)
        }
        // Of Rhai's catchable errors, this one shows our text as it is and differs from `throw`.
        other => EvalAltResult::ErrorArithmetic(other.into_error().to_string(), Position::NONE),
    })
}

/// Lazy, so that a loop pays only for the chars that it reaches.
fn chars(text: Dynamic) -> Box<dyn Iterator<Item = Dynamic>> {
    let text = text.into_immutable_string().unwrap_or_default();
    let mut offset = 0;
    Box::new(std::iter::from_fn(move || {
        let next = text[offset..].chars().next()?;
        offset += next.len_utf8();
        Some(next.into())
    }))
}
