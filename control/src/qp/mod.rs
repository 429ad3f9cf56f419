//! Sparse quadratic programs, solved by Clarabel; and banded ones, by `interior.rs`.

mod interior;

pub(crate) use interior::Inequalities;

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT, SolverStatus, ZeroConeT};

/// A linear form: pairs of an unknown and its coefficient.
pub(crate) type Form<'a> = &'a [(usize, f64)];

#[derive(Clone, Debug, Default)]
struct Entries {
    rows: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Entries {
    fn push(&mut self, row: usize, column: usize, value: f64) {
        if value != 0.0 {
            self.rows.push(row);
            self.columns.push(column);
            self.values.push(value);
        }
    }

    fn matrix(self, rows: usize, columns: usize) -> CscMatrix {
        CscMatrix::new_from_triplets(rows, columns, self.rows, self.columns, self.values)
    }
}

/// Minimise ½xᵀPx + qᵀx under linear equalities and inequalities.
#[derive(Clone, Debug)]
pub(crate) struct Qp {
    upper_triangle: Entries,
    pub linear: Vec<f64>,
    constraints: Entries,
    bounds: Vec<f64>,
    /// For each row, whether it is an equality.
    is_equality: Vec<bool>,
}

impl Qp {
    pub fn new(unknowns: usize) -> Self {
        Self {
            upper_triangle: Entries::default(),
            linear: vec![0.0; unknowns],
            constraints: Entries::default(),
            bounds: Vec::new(),
            is_equality: Vec::new(),
        }
    }

    /// Adds `value` to Pᵢⱼ and, if it is another entry, to Pⱼᵢ.
    pub fn add_quadratic(&mut self, i: usize, j: usize, value: f64) {
        self.upper_triangle.push(i.min(j), i.max(j), value);
    }

    fn constrain(&mut self, form: Form, sign: f64, bound: f64, is_equality: bool) {
        form.iter()
            .for_each(|&(unknown, coefficient)| self.constraints.push(self.bounds.len(), unknown, sign * coefficient));
        self.bounds.push(sign * bound);
        self.is_equality.push(is_equality);
    }

    pub fn equal(&mut self, form: Form, value: f64) {
        self.constrain(form, 1.0, value, true);
    }

    /// An infinite bound adds nothing.
    pub fn between(&mut self, form: Form, low: f64, high: f64) {
        for (sign, bound) in [(-1.0, low), (1.0, high)].into_iter().filter(|side| side.1.is_finite()) {
            self.constrain(form, sign, bound, false);
        }
    }

    /// The minimum, or the solver's status if it found none.
    pub fn solve(self) -> Result<Vec<f64>, String> {
        let size = self.linear.len();
        let runs = self.is_equality.chunk_by(|a, b| a == b);
        let cones: Vec<_> =
            runs.map(|run| if run[0] { ZeroConeT(run.len()) } else { NonnegativeConeT(run.len()) }).collect();
        let (quadratic, constraints) =
            (self.upper_triangle.matrix(size, size), self.constraints.matrix(self.bounds.len(), size));
        let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
        let mut solver = DefaultSolver::new(&quadratic, &self.linear, &constraints, &self.bounds, &cones, settings)
            .map_err(|error| error.to_string())?;
        solver.solve();
        match solver.solution.status {
            SolverStatus::Solved | SolverStatus::AlmostSolved => Ok(solver.solution.x),
            status => Err(status.to_string()),
        }
    }
}
