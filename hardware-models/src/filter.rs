//! The circuit from an AWG channel to its electrodes: op-amp, output resistor, filters and in-vacuum RC.

use crate::rational::half_power;
use nalgebra::{Complex, Matrix4, Matrix5, Vector4};
use std::f64::consts::TAU;

/// The first capacitor's voltage, the inductor's current times the filter's resistance, the filter's output and
/// the electrode's voltage. All are in volts, and a state that a circuit lacks stays constant.
pub type CircuitState = Vector4<f64>;

/// The places of those four in a [`CircuitState`].
const FIRST_CAPACITOR: usize = 0;
const COIL: usize = 1;
const BOARD_OUTPUT: usize = 2;
const ELECTRODE: usize = 3;

/// One passive low-pass filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Network {
    /// A series resistor and a shunt capacitor.
    Rc {
        /// Resistance.
        r: f64,
        /// Capacitance.
        c: f64,
    },
    /// A third-order ladder: series R, shunt C₁, series L, shunt C₃.
    Ladder {
        /// The series resistance.
        r: f64,
        /// The capacitance before the inductor.
        c1: f64,
        /// The inductance.
        l: f64,
        /// The capacitance at the output.
        c3: f64,
    },
}

impl Network {
    /// The ladder whose response is 1/(1 + a₁s + a₂s² + a₃s³).
    fn ladder(r: f64, [a1, a2, a3]: [f64; 3]) -> Self {
        let c1 = a3 / (a2 * r);
        let c3 = a1 / r - c1;
        Self::Ladder { r, c1, l: a2 / c3, c3 }
    }

    /// A third-order Butterworth ladder that is 3 dB down at `corner`.
    pub fn butterworth(corner: f64, r: f64) -> Self {
        Self::ladder(r, [2.0 / corner, 2.0 / corner.powi(2), 1.0 / corner.powi(3)])
    }

    /// A third-order Bessel ladder that is 3 dB down at `corner`.
    pub fn bessel(corner: f64, r: f64) -> Self {
        const CORNER_TIMES_DELAY: f64 = 1.755_672_368_681;
        let delay = CORNER_TIMES_DELAY / corner;
        Self::ladder(r, [delay, 0.4 * delay.powi(2), delay.powi(3) / 15.0])
    }

    /// An RC filter that is 3 dB down at `corner`.
    pub fn rc(corner: f64, r: f64) -> Self {
        Self::Rc { r, c: 1.0 / (r * corner) }
    }

    /// Multiplies R, C₁, L and C₃ by `factors`. An RC filter takes the first two.
    pub fn scaled(self, factors: [f64; 4]) -> Self {
        match self {
            Self::Rc { r, c } => Self::Rc { r: r * factors[0], c: c * factors[1] },
            Self::Ladder { r, c1, l, c3 } => {
                Self::Ladder { r: r * factors[0], c1: c1 * factors[1], l: l * factors[2], c3: c3 * factors[3] }
            }
        }
    }

    /// Multiplies every impedance by `factor`, which leaves the response alone and divides the current.
    pub fn with_impedance_times(self, factor: f64) -> Self {
        self.scaled([factor, 1.0 / factor, factor, 1.0 / factor])
    }

    /// The series resistance.
    pub fn resistance(&self) -> f64 {
        let (Self::Rc { r, .. } | Self::Ladder { r, .. }) = *self;
        r
    }
}

/// One channel's electronics. The in-vacuum RC is taken not to load the filter before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Electronics {
    /// The most current that the op-amp gives or takes.
    pub current_limit: f64,
    /// The resistor between the op-amp and the filters.
    pub output_resistance: f64,
    /// How many equal filters the op-amp drives.
    pub filters: u32,
    /// Each of those filters.
    pub network: Network,
    /// The in-vacuum RC's corner, if there is one.
    pub vacuum_corner: Option<f64>,
}

impl Electronics {
    /// The old board of the ETH lab. Its components are assumed; the current limit gives the measured 0.7 V/µs.
    pub fn old_board() -> Self {
        Self {
            current_limit: 0.1015,
            output_resistance: 50.0,
            filters: 2,
            network: Network::butterworth(TAU * 0.25, 19.0),
            vacuum_corner: Some(TAU * 0.81),
        }
    }

    /// The new board: ten times the impedance, no output resistor. The current limit gives the measured 4 V/µs.
    pub fn new_board() -> Self {
        let old = Self::old_board();
        Self { current_limit: 0.0627, output_resistance: 0.0, network: old.network.with_impedance_times(10.0), ..old }
    }

    /// The resistance that the op-amp sees into the first capacitors.
    pub fn source_resistance(&self) -> f64 {
        self.output_resistance + self.network.resistance() / f64::from(self.filters)
    }

    /// The state after `volts` has been held for ever.
    pub fn at_rest(volts: f64) -> CircuitState {
        Vector4::new(volts, 0.0, volts, volts)
    }

    /// The electrode's part of a `state`, or of its rate.
    pub fn electrode(state: &CircuitState) -> f64 {
        state[ELECTRODE]
    }

    /// The part at the board's output, before the in-vacuum RC.
    pub fn board_output(state: &CircuitState) -> f64 {
        state[BOARD_OUTPUT]
    }

    /// The current that the filters ask of the op-amp. It gives no more than its limit.
    pub fn demand(&self, command: f64, state: &CircuitState) -> f64 {
        (command - state[FIRST_CAPACITOR]) / self.source_resistance()
    }

    /// The state's rate of change, with the op-amp's limit.
    pub fn rate(&self, command: f64, state: &CircuitState) -> CircuitState {
        self.rate_with_current(self.demand(command, state).clamp(-self.current_limit, self.current_limit), state)
    }

    pub(crate) fn rate_with_current(&self, current: f64, state: &CircuitState) -> CircuitState {
        let each = current / f64::from(self.filters);
        let [first, coil, output] = match self.network {
            Network::Rc { c, .. } => [each / c, 0.0, each / c],
            Network::Ladder { r, c1, l, c3 } => [
                (each - state[COIL] / r) / c1,
                (state[FIRST_CAPACITOR] - state[BOARD_OUTPUT]) * r / l,
                state[COIL] / (r * c3),
            ],
        };
        Vector4::new(
            first,
            coil,
            output,
            self.vacuum_corner.map_or(output, |corner| corner * (state[BOARD_OUTPUT] - state[ELECTRODE])),
        )
    }

    /// a₁, a₂ and a₃ of the board's response 1/(1 + a₁s + a₂s² + a₃s³), output resistor included.
    fn board_polynomial(&self) -> [f64; 3] {
        let r = self.source_resistance() * f64::from(self.filters);
        match self.network {
            Network::Rc { c, .. } => [r * c, 0.0, 0.0],
            Network::Ladder { c1, l, c3, .. } => [r * (c1 + c3), l * c3, r * l * c1 * c3],
        }
    }

    /// The small-signal response at the board's output, before the in-vacuum RC.
    pub fn board_response(&self, frequency: f64) -> Complex<f64> {
        let ([a1, a2, a3], s) = (self.board_polynomial(), Complex::new(0.0, frequency));
        (((s * a3 + a2) * s + a1) * s + 1.0).inv()
    }

    /// The lowest frequency at which the board's response is 3 dB down.
    pub fn board_corner(&self) -> f64 {
        half_power(|frequency| self.board_response(frequency), self.board_delay() + self.board_polynomial()[1].sqrt())
    }

    /// The inverse of the small-signal response: the command is c₀·y + c₁·y′ + … + c₄·y⁗ for an electrode voltage y.
    pub fn command_polynomial(&self) -> [f64; 5] {
        let [a1, a2, a3] = self.board_polynomial();
        self.before_the_vacuum([1.0, a1, a2, a3])
    }

    /// The small-signal response at the electrode, for this angular `frequency`.
    pub fn response(&self, frequency: f64) -> Complex<f64> {
        let powers = self.command_polynomial().into_iter().rev();
        powers.fold(Complex::new(0.0, 0.0), |sum, c| sum * Complex::new(0.0, frequency) + c).inv()
    }

    /// The share of a small signal of this angular `frequency` that reaches the electrode.
    pub fn gain(&self, frequency: f64) -> f64 {
        self.response(frequency).norm()
    }

    /// The time by which a burst of this angular `frequency` is held back: −d(arg H)/dω.
    pub fn group_delay(&self, frequency: f64) -> f64 {
        let step = 1e-4 * frequency;
        (self.response(frequency - step) / self.response(frequency + step)).arg() / (2.0 * step)
    }

    /// As [`Electronics::command_polynomial`], for the first capacitor's voltage, which is ahead of the board's output by the coil's.
    pub fn first_capacitor_polynomial(&self) -> [f64; 5] {
        let [_, a2, _] = self.board_polynomial();
        self.before_the_vacuum([1.0, 0.0, a2, 0.0])
    }

    /// A polynomial in the board's output, as one in the electrode's voltage: times 1 + s/ω of the in-vacuum RC.
    fn before_the_vacuum(&self, board: [f64; 4]) -> [f64; 5] {
        let lag = self.vacuum_corner.map_or(0.0, f64::recip);
        let coefficient = |power: Option<usize>| power.and_then(|power| board.get(power)).copied().unwrap_or(0.0);
        std::array::from_fn(|power| coefficient(Some(power)) + lag * coefficient(power.checked_sub(1)))
    }

    /// The board's delay of a slow signal.
    pub fn board_delay(&self) -> f64 {
        self.board_polynomial()[0]
    }

    /// The delay from the op-amp to the electrode.
    pub fn delay(&self) -> f64 {
        self.board_delay() + self.vacuum_corner.map_or(0.0, f64::recip)
    }

    /// The exact small-signal model for commands held for `period`.
    pub fn sampled(&self, period: f64) -> SampledFilter {
        SampledFilter::exact(period, |command, state| self.rate_with_current(self.demand(command, &state), &state))
    }

    /// The sampled filter while the op-amp is saturated. Its input is then the current, not the command.
    pub fn sampled_at_a_current(&self, period: f64) -> SampledFilter {
        SampledFilter::exact(period, |current, state| self.rate_with_current(current, &state))
    }
}

/// The small-signal circuit in discrete time: next state = `transition`·state + `input`·command.
#[derive(Clone, Copy, Debug)]
pub struct SampledFilter {
    /// How the state carries over one sample.
    pub transition: Matrix4<f64>,
    /// How the held command enters.
    pub input: CircuitState,
}

impl SampledFilter {
    /// For a `rate` that is linear in an input and the state: the exponential of the matrix that has the input as a
    /// fifth, constant state.
    fn exact(period: f64, rate: impl Fn(f64, CircuitState) -> CircuitState) -> Self {
        let mut generator = Matrix5::zeros();
        for column in 0..5 {
            let unit = |index: usize| f64::from(u8::from(index == column));
            let rate = rate(unit(4), Vector4::from_fn(|row, _| unit(row)));
            generator.fixed_view_mut::<4, 1>(0, column).copy_from(&(rate * period));
        }
        let step = generator.exp();
        Self { transition: step.fixed_view::<4, 4>(0, 0).into(), input: step.fixed_view::<4, 1>(0, 4).into() }
    }

    /// The state one period later.
    pub fn advance(&self, state: &CircuitState, input: f64) -> CircuitState {
        self.transition * state + self.input * input
    }

    /// The electrode's voltage at the start of each sample, from rest at the first command.
    pub fn respond(&self, commands: &[f64]) -> Vec<f64> {
        let mut state = Electronics::at_rest(commands.first().copied().unwrap_or(0.0));
        let advance = |&command: &f64| {
            let electrode = state[ELECTRODE];
            state = self.advance(&state, command);
            electrode
        };
        commands.iter().map(advance).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bare(network: Network) -> Electronics {
        Electronics { network, vacuum_corner: None, ..Electronics::new_board() }
    }

    #[test]
    fn the_ladder_follows_the_butterworth_formula() {
        for ratio in [0.01f64, 0.5, 1.0, 2.0, 10.0] {
            let gain = Electronics::new_board().board_response(TAU * 0.25 * ratio).norm();
            assert!((gain * (1.0 + ratio.powi(6)).sqrt() - 1.0).abs() < 1e-12);
        }
    }

    #[test]
    fn each_design_has_its_corner() {
        for network in [Network::butterworth(2.0, 50.0), Network::bessel(2.0, 50.0), Network::rc(2.0, 50.0)] {
            assert!((bare(network).board_corner() - 2.0).abs() < 1e-8, "{network:?}");
        }
    }

    #[test]
    fn the_boards_have_the_published_corner_and_delay() {
        assert!((Electronics::old_board().board_corner() / TAU / 0.02 - 1.0).abs() < 0.05);
        assert!((Electronics::new_board().board_delay() - 1.27).abs() < 0.005);
    }

    #[test]
    fn scaling_impedances_keeps_the_response_and_divides_the_current() {
        let low = bare(Network::bessel(1.5, 20.0));
        let high = bare(low.network.with_impedance_times(10.0));
        assert!((low.board_response(1.1) - high.board_response(1.1)).norm() < 1e-14);
        let state = Vector4::new(0.3, 0.1, 0.2, 0.2);
        assert!((low.demand(0.4, &state) / high.demand(0.4, &state) - 10.0).abs() < 1e-12);
        assert!((low.rate(0.4, &state) - high.rate(0.4, &state)).norm() < 1e-14);
    }

    #[test]
    fn the_polynomials_give_the_command_and_the_current_of_a_sine() {
        let (circuit, s) = (Electronics::old_board(), Complex::new(0.0, 0.7));
        let at = |polynomial: [f64; 5]| polynomial.iter().rev().fold(Complex::new(0.0, 0.0), |sum, c| sum * s + c);
        let board = s / (TAU * 0.81) + 1.0;
        assert!((at(circuit.command_polynomial()) * circuit.board_response(0.7) - board).norm() < 1e-12);
        // The current charges both capacitors of both filters, and the first is ahead by the coil's voltage.
        let Network::Ladder { c1, l, c3, .. } = circuit.network else { panic!("not a ladder") };
        let charging = s * 2.0 * (board * c3 + board * (s * s * l * c3 + 1.0) * c1);
        let across = at(circuit.command_polynomial()) - at(circuit.first_capacitor_polynomial());
        assert!((across / circuit.source_resistance() - charging).norm() < 1e-12);
    }

    #[test]
    fn the_sampled_step_matches_the_closed_form() {
        let mut commands = vec![1.0; 60];
        commands[0] = 0.0;
        let response = bare(Network::butterworth(1.0, 100.0)).sampled(0.2).respond(&commands);
        for (index, volts) in response.iter().enumerate().skip(1) {
            let (t, root) = (0.2 * (index - 1) as f64, 3f64.sqrt());
            let exact = 1.0 - (-t).exp() - 2.0 / root * (-t / 2.0).exp() * (root * t / 2.0).sin();
            assert!((volts - exact).abs() < 1e-12);
        }
    }
}
