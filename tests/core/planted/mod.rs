//! Planted bugs: each schedule runs as shipped and then without one rule, and a client sees the
//! difference. `cargo test --test core planted` plants them all.

mod barriers;
mod incarnations;
mod registers;
pub mod script;
mod surveys;

use std::fmt::Debug;

use larsm::internals::base::rules::Rule;

/// Both outcomes are named, so a schedule that goes astray or panics catches nothing.
#[track_caller]
fn assert_caught<T: Debug + PartialEq<U>, U: Debug>(
    rule: Rule,
    schedule: impl Fn() -> T,
    right: U,
    wrong: U,
) {
    assert_eq!(schedule(), right, "as shipped");
    Rule::remove(Some(rule));
    let outcome = schedule();
    Rule::remove(None);
    assert_eq!(outcome, wrong, "without {rule:?}");
}
