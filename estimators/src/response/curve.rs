//! A measured response, made ready to be fitted: in its own units of time and size, and with few enough rows.

use crate::series::{mean, quantile};
use iontwin_lab::MeasuredResponse;
use nalgebra::Complex;
use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// A low-pass filter rises from 10% to 90% in about this phase of its corner.
const RISE_TIMES_CORNER: f64 = 2.2;
/// A step's rows are averaged over this share of the rise time, or of their distance from the edge. That bends it by under 10⁻⁴.
const AVERAGED_SHARE: f64 = 0.025;
/// A step must stand out of its rows' noise by this factor, and its rise must last this many rows.
const LEAST_CONTRAST: f64 = 5.0;
const FEWEST_ROWS_OF_THE_RISE: usize = 4;
/// A sweep is thinned to about this many rows.
const MOST_FREQUENCIES: usize = 200;
/// A sweep's misfit is taken over its magnitude plus this. So the stop band counts down to −34 dB, and the analyser's floor does not.
const MAGNITUDE_FLOOR: f64 = 0.02;

type Refusal = (String, &'static str);

pub(super) struct Curve {
    pub is_a_step: bool,
    /// Each row's time from the `origin`, or its angular frequency, in units of the `scale`.
    pub along: Vec<f64>,
    /// A step's share for each row. A sweep's magnitude, or its real and its imaginary part, each times the row's weight.
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
    /// How many values as noisy as those of its edge would hold all its noise. A mean of many rows has little.
    pub noisy_values: f64,
    /// In µs: about one over the corner, and the time at which a step is half done.
    pub scale: f64,
    pub origin: f64,
    /// The step's height, or the sweep's first value.
    pub size: f64,
    /// In units of the scale: the fastest pole that the rows could show, and the slowest.
    pub rates: (f64, f64),
    /// Whether the input may have stepped at the time 0, which is so if the output has not yet risen by then.
    pub may_start_at_zero: bool,
}

impl Curve {
    pub fn new(measured: &MeasuredResponse) -> Result<Self, Refusal> {
        match measured {
            MeasuredResponse::Step { times, volts } => Self::of_a_step(times, volts),
            MeasuredResponse::Sweep { frequencies, magnitudes, phases } => {
                Self::of_a_sweep(frequencies, magnitudes, phases.as_deref())
            }
        }
    }

    fn of_a_step(times: &[f64], volts: &[f64]) -> Result<Self, Refusal> {
        let (rows, last) = (times.len(), times[times.len() - 1]);
        let before = mean(volts[..(rows / 200).max(1)].iter().copied());
        let size = mean(volts[rows - rows / 10..].iter().copied()) - before;
        let noise = quantile(volts.windows(2).map(|pair| (pair[1] - pair[0]).abs()), 0.5);
        if !(size.abs() > LEAST_CONTRAST * noise && size.is_finite()) {
            return Err((
                "it does not end at another level than it begins".into(),
                "Save one edge, from before it until it has settled",
            ));
        }
        let shares: Vec<f64> = volts.iter().map(|volts| (volts - before) / size).collect();
        // Counting the rows below a level finds where it is crossed, however noisy they are.
        let [early, middle, late] =
            [0.1, 0.5, 0.9].map(|level| shares.iter().filter(|&&share| share < level).count().min(rows - 1));
        let rise = times[late] - times[early];
        if late - early < FEWEST_ROWS_OF_THE_RISE || rise <= 0.0 {
            return Err((format!("it rises within {} rows", late - early), "Save it with a finer time base"));
        } else if last - times[late] < rise {
            return Err((
                "it ends before the output has settled".into(),
                "Save at least three rise times after the edge",
            ));
        }
        let (origin, scale) = (times[middle], rise / RISE_TIMES_CORNER);
        let (mut along, mut values, mut first) = (Vec::new(), Vec::new(), 0);
        let mut variances = Vec::new();
        while first < rows {
            let width = AVERAGED_SHARE * rise.max((times[first] - origin).abs());
            let end = first + times[first..].partition_point(|&time| time < times[first] + width).max(1);
            along.push(mean(times[first..end].iter().map(|time| (time - origin) / scale)));
            values.push(mean(shares[first..end].iter().copied()));
            variances.push(((end - first) as f64).recip());
            first = end;
        }
        let row_time = (rise / (late - early) as f64).max(AVERAGED_SHARE * rise);
        let rates = (2.0 * scale / row_time, scale / (last - origin));
        let may_start_at_zero = (times[early] - 3.0 * rise..=times[early]).contains(&0.0);
        Ok(Self {
            is_a_step: true,
            weights: vec![1.0; along.len()],
            noisy_values: variances.iter().sum::<f64>() / quantile(variances.iter().copied(), 0.9),
            along,
            values,
            scale,
            origin,
            size,
            rates,
            may_start_at_zero,
        })
    }

    fn of_a_sweep(frequencies: &[f64], magnitudes: &[f64], phases: Option<&[f64]>) -> Result<Self, Refusal> {
        /// A pole this far outside the sweep still bends its end.
        const BEYOND: f64 = 5.0;
        let (lowest, highest) = (frequencies[0], frequencies[frequencies.len() - 1]);
        let level = quantile(magnitudes.iter().copied().take((magnitudes.len() / 50).max(1)), 0.5);
        let corner = frequencies.iter().zip(magnitudes).find(|(_, magnitude)| **magnitude < FRAC_1_SQRT_2 * level);
        let Some((&corner, _)) = corner.filter(|(corner, _)| **corner > 2.0 * lowest && level.is_normal()) else {
            let cause = format!(
                "from {:.3e} to {:.3e} MHz it does not pass low frequencies and then fall by 3 dB",
                lowest / TAU,
                highest / TAU
            );
            return Err((cause, "Sweep from a tenth of the corner to beyond the trap frequency, and check the unit"));
        };
        // An inverting amplifier turns all phases by half a turn.
        let size = level.copysign(phases.map_or(1.0, |phases| phases[0].cos()));
        let (mut along, mut values, mut weights) = (Vec::<f64>::new(), Vec::new(), Vec::new());
        // A linear sweep has few rows below the corner, so rows are dropped only where they are close on a logarithmic scale.
        let least_ratio = (highest / lowest).powf((MOST_FREQUENCIES as f64).recip());
        for (row, (frequency, magnitude)) in frequencies.iter().zip(magnitudes).enumerate() {
            if frequencies.len() > MOST_FREQUENCIES
                && along.last().is_some_and(|last| frequency / corner < last * least_ratio)
            {
                continue;
            }
            let weight = (magnitude / level + MAGNITUDE_FLOOR).recip();
            let value = Complex::from_polar(weight * magnitude / size, phases.map_or(0.0, |phases| phases[row]));
            values.extend([value.re].into_iter().chain(phases.map(|_| value.im)));
            along.push(frequency / corner);
            weights.push(weight);
        }
        let rates = (BEYOND * highest.min(30.0 * corner) / corner, lowest / corner / BEYOND);
        Ok(Self {
            is_a_step: false,
            noisy_values: values.len() as f64,
            along,
            values,
            weights,
            scale: corner.recip(),
            origin: 0.0,
            size,
            rates,
            may_start_at_zero: true,
        })
    }

    pub fn has_phases(&self) -> bool {
        self.values.len() > self.along.len()
    }

    /// Each row's time in µs, or its frequency in MHz.
    pub fn as_measured(&self) -> Vec<f64> {
        let of = |x: &f64| if self.is_a_step { self.origin + x * self.scale } else { x / self.scale / TAU };
        self.along.iter().map(of).collect()
    }

    /// Each row's share of the step, or its magnitude, from `values` like its own.
    pub fn shown(&self, values: &[f64]) -> Vec<f64> {
        let rows = values.chunks(values.len() / self.along.len()).zip(&self.weights);
        rows.map(|(parts, weight)| if let [re, im] = parts { re.hypot(*im) / weight } else { parts[0] / weight })
            .collect()
    }
}
