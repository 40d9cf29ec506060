//! Seeded property tests on proptest. The unit tests of `src/` use this file too.

use std::cell::RefCell;

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, RngSeed, TestCaseResult, TestError, TestRunner};

/// The seed of generated cases: `DOCGATE_TEST_SEED`, or else always the same.
pub fn seed() -> u64 {
    std::env::var("DOCGATE_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number"))
}

pub fn runner() -> TestRunner {
    TestRunner::new(Config {
        rng_seed: RngSeed::Fixed(seed()),
        rng_algorithm: RngAlgorithm::XorShift,
        failure_persistence: None,
        max_shrink_iters: 20_000,
        ..Config::default()
    })
}

/// Runs `test` on generated values. It may keep counts, to show that the cases were varied.
#[track_caller]
pub fn check<S: Strategy>(cases: usize, strategy: S, test: impl FnMut(S::Value) -> TestCaseResult) {
    let runner = &mut runner();
    check_with(runner, cases, strategy, test);
}

#[track_caller]
pub fn check_with<S: Strategy>(
    runner: &mut TestRunner,
    cases: usize,
    strategy: S,
    mut test: impl FnMut(S::Value) -> TestCaseResult,
) {
    for _ in 0..cases {
        let case = strategy.new_tree(runner).unwrap();
        check_one(runner, case, &mut test);
    }
}

/// If the case fails, panics with the smallest one that still does.
#[track_caller]
pub fn check_one<T: ValueTree>(
    runner: &mut TestRunner,
    case: T,
    test: impl FnMut(T::Value) -> TestCaseResult,
) {
    let test = RefCell::new(test);
    match runner.run_one(case, |value| test.borrow_mut()(value)) {
        Ok(_) => {}
        Err(TestError::Fail(why, value)) => panic!("{why}\nsmallest input: {value:?}"),
        Err(TestError::Abort(why)) => panic!("{why}"),
    }
}

/// One of these. It shrinks towards the first, so the plainest goes there.
pub fn pick<T: Clone + std::fmt::Debug + 'static>(choices: &[T]) -> proptest::sample::Select<T> {
    proptest::sample::select(choices.to_vec())
}
