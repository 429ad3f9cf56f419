//! The one budget of work for a fit. It is counted in steps and not in seconds, so a result is the same on any machine.
//!
//! It limits how long a fit that fails is worked on. A fit that explains its rows is always finished.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The steps for each row. The clean fit of a 101 × 101 scan takes about a tenth as long.
const STEPS_PER_ROW: f64 = 1400.0;
/// A smaller table gets the budget of one with this many rows. Its user is no less patient, and its fit is no easier.
const FEWEST_BUDGETED_ROWS: usize = 10_000;
/// The share that a fit's own search may take. The tests for convention errors have the rest.
const SEARCH_SHARE: f64 = 0.75;

/// Its clones draw on the same account.
///
/// A step is one time step of eight rows side by side, or the closed form of one row. They take about as long.
#[derive(Clone, Debug)]
pub(crate) struct Budget {
    /// What the account is opened with.
    grant: usize,
    account: Arc<Account>,
}

#[derive(Debug)]
struct Account {
    spent: AtomicUsize,
    limit: AtomicUsize,
}

impl Budget {
    fn of(grant: usize) -> Self {
        Self { grant, account: Arc::new(Account { spent: 0.into(), limit: grant.into() }) }
    }

    pub fn unlimited() -> Self {
        Self::of(usize::MAX)
    }

    fn share(share: f64, rows: usize) -> Self {
        Self::of((share * STEPS_PER_ROW * rows.max(FEWEST_BUDGETED_ROWS) as f64) as usize)
    }

    /// For the fit of this many `rows` as they are given.
    pub fn for_a_search(rows: usize) -> Self {
        Self::share(SEARCH_SHARE, rows)
    }

    /// For each of this many `tests` for convention errors in those rows.
    pub fn for_a_test(tests: usize, rows: usize) -> Self {
        Self::share((1.0 - SEARCH_SHARE) / tests as f64, rows)
    }

    pub fn charge(&self, steps: usize) {
        self.account.spent.fetch_add(steps, Relaxed);
    }

    pub fn spent(&self) -> usize {
        self.account.spent.load(Relaxed)
    }

    /// Ask this only while no other thread charges the account, or the answer would depend on their timing.
    pub fn left(&self) -> usize {
        self.account.limit.load(Relaxed).saturating_sub(self.spent())
    }

    pub fn is_spent(&self) -> bool {
        self.left() == 0
    }

    /// Raises the limit to these `steps`, if it is lower.
    pub fn raise_to(&self, steps: usize) {
        self.account.limit.fetch_max(steps, Relaxed);
    }

    /// Makes the whole grant available again.
    pub fn renew(&self) {
        self.raise_to(self.spent().saturating_add(self.grant));
    }
}
