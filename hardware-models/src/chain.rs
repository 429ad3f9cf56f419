//! All that filters one channel: a board with its op-amp, further stages after it, or both.

use crate::rational::{evaluate, half_power};
use crate::series::polynomial_product;
use crate::{CircuitState, Electronics, Rational, SampledFilter};
use nalgebra::{Complex, DMatrix, SVector};

/// A chain's state has the board's four values, and then those of its stages.
const OF_THE_BOARD: usize = 4;
/// The longest state.
pub const MOST_STATES: usize = OF_THE_BOARD + Rational::MOST_POLES;
/// A chain's state, with room to spare.
pub type ChainState = SVector<f64, MOST_STATES>;

/// One channel's linear filters, which are known by their response and not by their parts.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stages {
    /// All of them together, with up to [`Rational::MOST_POLES`] poles.
    pub response: Rational,
    /// Whether they stand in place of the channel's [`Electronics`], and not after it. No current is then limited.
    pub replace_the_board: bool,
}

impl Stages {
    /// Stages with this `response`.
    pub fn new(response: Rational, replace_the_board: bool) -> Self {
        Self { response, replace_the_board }
    }
}

/// The way from one channel's DAC to its electrodes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Chain<'a> {
    /// The op-amp and the filter that it drives, unless the stages stand in their place.
    pub board: Option<&'a Electronics>,
    stages: &'a Rational,
}

fn board_part(state: &[f64]) -> CircuitState {
    CircuitState::from_column_slice(&state[..OF_THE_BOARD])
}

impl<'a> Chain<'a> {
    /// A `board`, and any `stages`.
    pub fn new(board: &'a Electronics, stages: Option<&'a Stages>) -> Self {
        let stages = stages.filter(|stages| stages.response.order() > 0);
        Self {
            board: Some(board).filter(|_| stages.is_none_or(|stages| !stages.replace_the_board)),
            stages: stages.map_or(Rational::NONE, |stages| &stages.response),
        }
    }

    /// The length of its state.
    pub fn states(&self) -> usize {
        OF_THE_BOARD + self.stages.order()
    }

    /// Whether it is more than a board.
    pub fn has_stages(&self) -> bool {
        !self.stages.sections().is_empty()
    }

    /// The small-signal response at the electrode, for this angular `frequency`.
    pub fn response(&self, frequency: f64) -> Complex<f64> {
        self.board.map_or(Complex::ONE, |board| board.response(frequency)) * self.stages.response(frequency)
    }

    /// The share of a small signal of this angular `frequency` that reaches the electrode.
    pub fn gain(&self, frequency: f64) -> f64 {
        self.response(frequency).norm()
    }

    /// The same without the notches of its zeros, at which no command could reach the electrode.
    pub fn gain_between_notches(&self, frequency: f64) -> f64 {
        let s = Complex::new(0.0, frequency);
        evaluate(&self.numerator(), s).norm().max(1.0) / evaluate(&self.denominator(), s).norm()
    }

    /// The time by which a burst of this angular `frequency` is held back: −d(arg H)/dω.
    pub fn group_delay(&self, frequency: f64) -> f64 {
        let step = 1e-4 * frequency;
        (self.response(frequency - step) / self.response(frequency + step)).arg() / (2.0 * step)
    }

    /// The time by which it holds back a slow signal.
    pub fn delay(&self) -> f64 {
        self.board.map_or(0.0, Electronics::delay) + self.stages.delay()
    }

    /// The time in which it forgets: its delay, or longer if a stage rings or creeps.
    pub fn memory(&self) -> f64 {
        self.board.map_or(0.0, Electronics::delay) + self.stages.memory()
    }

    /// The lowest frequency at which all of it is 3 dB down.
    pub fn corner(&self) -> f64 {
        half_power(|frequency| self.response(frequency), self.memory())
    }

    /// N of its response N(s)/D(s). For any smooth x, the command D·x gives the electrode the voltage N·x.
    pub fn numerator(&self) -> Vec<f64> {
        self.stages.numerator()
    }

    /// D of that.
    pub fn denominator(&self) -> Vec<f64> {
        let board = self.board.map_or(vec![1.0], |board| board.command_polynomial().into());
        polynomial_product(&board, &self.stages.denominator())
    }

    /// What turns that x into the voltage of the board's first capacitor.
    pub fn first_capacitor_polynomial(&self) -> Option<Vec<f64>> {
        Some(polynomial_product(&self.board?.first_capacitor_polynomial(), &self.stages.denominator()))
    }

    /// The state after `volts` has been held for ever.
    pub fn at_rest(&self, volts: f64) -> ChainState {
        let mut state = ChainState::zeros();
        state.fixed_rows_mut::<OF_THE_BOARD>(0).copy_from(&Electronics::at_rest(volts));
        self.stages.rest(volts, &mut state.as_mut_slice()[OF_THE_BOARD..]);
        state
    }

    /// The electrode's part of a `state`, or of its rate.
    pub fn electrode(&self, state: &[f64]) -> f64 {
        match self.has_stages() {
            true => self.stages.output(&state[OF_THE_BOARD..]),
            false => Electronics::electrode(&board_part(state)),
        }
    }

    /// The current that is asked of the op-amp, or 0 if there is none.
    pub fn demand(&self, command: f64, state: &[f64]) -> f64 {
        self.board.map_or(0.0, |board| board.demand(command, &board_part(state)))
    }

    /// The rate of change of a `state`, with the op-amp's limit.
    pub fn rate<const N: usize>(&self, command: f64, state: &SVector<f64, N>) -> SVector<f64, N> {
        self.rate_with(command, state, |board, own| board.rate(command, own))
    }

    fn rate_with<const N: usize>(
        &self,
        command: f64,
        state: &SVector<f64, N>,
        of_the_board: impl Fn(&Electronics, &CircuitState) -> CircuitState,
    ) -> SVector<f64, N> {
        let (own, mut rate) = (board_part(state.as_slice()), SVector::<f64, N>::zeros());
        let (boards, stages) = rate.as_mut_slice().split_at_mut(OF_THE_BOARD);
        if let Some(board) = self.board {
            boards.copy_from_slice(of_the_board(board, &own).as_slice());
        }
        let input = if self.board.is_some() { Electronics::electrode(&own) } else { command };
        self.stages.rate(input, &state.as_slice()[OF_THE_BOARD..], stages);
        rate
    }

    /// The exact small-signal model for commands held for `period`.
    pub fn sampled(&self, period: f64) -> SampledChain {
        let rate = |command: f64, state: &ChainState| {
            self.rate_with(command, state, |board, own| board.rate_with_current(board.demand(command, own), own))
        };
        self.exact(period, self.board.map(|board| board.sampled(period)), rate)
    }

    /// The same while the op-amp is saturated. Its input is then the current, not the command.
    pub fn sampled_at_a_current(&self, period: f64) -> SampledChain {
        let rate = |current: f64, state: &ChainState| {
            self.rate_with(0.0, state, |board, own| board.rate_with_current(current, own))
        };
        self.exact(period, self.board.map(|board| board.sampled_at_a_current(period)), rate)
    }

    /// For a `rate` that is linear in an input and the state: the exponential of the matrix whose last state is that input.
    fn exact(
        &self,
        period: f64,
        board: Option<SampledFilter>,
        rate: impl Fn(f64, &ChainState) -> ChainState,
    ) -> SampledChain {
        let (size, poles) = (self.states(), self.stages.order());
        let mut generator = DMatrix::zeros(size + 1, size + 1);
        for column in (0..=size).filter(|_| poles > 0) {
            let unit = ChainState::from_fn(|row, _| f64::from(row == column && column < size));
            let rate = rate(f64::from(column == size), &unit) * period;
            generator.view_mut((0, column), (size, 1)).copy_from(&rate.rows(0, size));
        }
        let step = if poles > 0 { generator.exp() } else { generator };
        SampledChain { board, stages: step.rows(OF_THE_BOARD, poles).into() }
    }
}

/// A chain in discrete time. The board does not feel the stages, so it is stepped alone.
#[derive(Clone, Debug)]
pub struct SampledChain {
    board: Option<SampledFilter>,
    /// A row for each state of the stages, with its weights on the whole state and then on the input.
    stages: DMatrix<f64>,
}

impl SampledChain {
    /// The state one period later.
    pub fn advance(&self, state: &ChainState, input: f64) -> ChainState {
        let (mut next, size) = (*state, self.stages.ncols() - 1);
        if let Some(board) = &self.board {
            next.fixed_rows_mut::<OF_THE_BOARD>(0).copy_from(&board.advance(&board_part(state.as_slice()), input));
        }
        for (row, weights) in self.stages.row_iter().enumerate() {
            let values = state.iter().take(size).chain([&input]);
            next[OF_THE_BOARD + row] = weights.iter().zip(values).map(|(weight, value)| weight * value).sum();
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stepping_a_chain_gives_the_step_of_its_partial_fractions() {
        let notched = Rational::new(vec![0.1, 0.3], vec![[1.2, 0.8], [0.5, 0.0], [0.9, 0.1]]).unwrap();
        let board = Electronics::new_board();
        let (corner, vacuum) = (std::f64::consts::TAU * 0.25, board.vacuum_corner.unwrap());
        let as_the_board = Rational::butterworth(3, corner).unwrap().then(&Rational::butterworth(1, vacuum).unwrap());
        for (whole, replace_the_board) in [(notched.clone(), true), (as_the_board.then(&notched), false)] {
            let stages = Stages::new(notched.clone(), replace_the_board);
            let chain = Chain::new(&board, Some(&stages));
            let (sampled, mut state) = (chain.sampled(0.25), chain.at_rest(1.0));
            for expected in whole.step((1..60).map(|step| 0.25 * f64::from(step))) {
                state = sampled.advance(&state, 3.0);
                assert!((chain.electrode(state.as_slice()) - 1.0 - 2.0 * expected).abs() < 3e-4);
            }
            assert!((chain.response(0.7) - whole.response(0.7)).norm() < 1e-7);
            assert!((chain.delay() - chain.group_delay(1e-3)).abs() < 1e-4);
        }
    }
}
