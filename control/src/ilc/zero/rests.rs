//! The designed waveform, with the ion stopped at the beam's centre and in both its flanks.

use crate::check::settling_samples;
use crate::ilc::passage::Passage;
use crate::{CheckedWaveform, Design, DesignError, Trajectory};

/// Where the ion stops in turn, in half-widths from the centre. A flank has a sixth of the intensity.
///
/// The flanks give the field's gradient. It reaches one of them from both sides, so if it has not quite stopped there,
/// those two lines disagree.
const STOPS: [f64; 4] = [-0.95, 0.95, 0.0, -0.95];
/// An ion that is late may be behind slower filters than the nominal ones. They get this many of its delays to settle.
const SETTLING_DELAYS: f64 = 8.0;
/// A rest is long enough that a few hundred shots give the wanted error, which takes this phase over it.
const PHASE_OF_THE_PRECISION: f64 = 0.13;
/// It turns the qubit by at least the first of these, and by at most the second, beyond which thermal motion damps it.
const AREAS: (f64, f64) = (4.0, 40.0);
/// In µs: a latency of the light that the pulses keep clear of, beyond any that the first scan suggests.
const USUAL_LATENCY: f64 = 2.0;
/// About as many voltages as sipyco reads in one call.
const VOLTAGES_PER_CALL: usize = 190_000;

/// How the waveform is drawn out.
struct Pace {
    /// The share of each rest that is kept.
    rests: f64,
    /// The speed between them, over the design's.
    travel: f64,
    /// How many times longer than usual the ion takes to start and to stop.
    ramps: f64,
}

/// Tried in turn: the usual one, one for an ion that is easily shaken, and then those for an AWG with little memory.
const PACES: [Pace; 6] = [
    Pace { rests: 1.0, travel: 1.0, ramps: 1.0 },
    Pace { rests: 1.0, travel: 0.5, ramps: 3.0 },
    Pace { rests: 0.5, travel: 1.0, ramps: 1.0 },
    Pace { rests: 0.5, travel: 2.0, ramps: 1.0 },
    Pace { rests: 0.25, travel: 4.0, ramps: 0.5 },
    Pace { rests: 0.12, travel: 8.0, ramps: 0.4 },
];

/// A time in which the ion is still.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rest {
    /// Every pulse ends here.
    pub end: f64,
    /// The longest pulse.
    pub length: f64,
    /// The Ω that is expected.
    pub rabi: f64,
    /// When the moving ion is at the same place.
    pub passed_at: f64,
    /// How far it is from the beam's centre.
    pub off_centre: f64,
}

pub(super) struct Rests {
    pub checked: CheckedWaveform,
    /// The centre's first.
    pub rests: Vec<Rest>,
}

impl Rests {
    /// For the beam as it was `seen`, and a resonance that is wanted to this `precision`.
    ///
    /// The ion gets `patience` times as long as should be needed to come to rest.
    pub fn new(design: &Design, seen: &Passage, precision: f64, patience: f64) -> Result<Self, DesignError> {
        let voltages = |checked: &CheckedWaveform| checked.loaded().samples() * design.limits.channels.len();
        // A lab that can be sent the design must be able to take this too.
        let can_be_sent = |rests: &Self| voltages(&rests.checked) <= VOLTAGES_PER_CALL.max(voltages(&design.checked));
        let mut usual = None;
        for pace in &PACES {
            match Self::at(pace, design, seen, precision, patience) {
                Ok(rests) if can_be_sent(&rests) || voltages(&design.checked) > VOLTAGES_PER_CALL => return Ok(rests),
                other if !matches!(usual, Some(Ok(_))) && (usual.is_none() || other.is_ok()) => usual = Some(other),
                _ => {}
            }
        }
        // Not every lab is behind sipyco, so the best that passes its check is still worth trying.
        usual.expect("there is a pace")
    }

    fn at(pace: &Pace, design: &Design, seen: &Passage, precision: f64, patience: f64) -> Result<Self, DesignError> {
        let (route, period) = (design.route(), design.apparatus.awg.sample_period);
        let late_by = Passage::expected(design).map_or(0.0, |expected| seen.middle - expected.middle);
        // Light that comes late looks like a beam that lies early, so the pulses allow for either.
        let margin = USUAL_LATENCY + late_by.abs() + design.limits.time_step_us.unwrap_or_default();
        let nominal_settling = settling_samples(&design.apparatus) as f64 * period;
        let settling = patience * (nominal_settling + pace.rests * SETTLING_DELAYS * late_by.max(0.0));
        let ramp = pace.ramps * design.gentle_samples();
        let mut visited = vec![0.0];
        let travel_to = |visited: &mut Vec<f64>, to: f64| {
            let from = visited[visited.len() - 1];
            let samples = ((to - from).abs() / pace.travel).max(ramp) + ramp;
            visited.extend(Trajectory::ConstantSpeed { ramp: ramp / samples }.positions(from, to, samples as usize));
        };
        let mut rests = Vec::new();
        for stop in STOPS {
            let sample = ((seen.middle + stop * seen.half_width) / period).clamp(0.0, route.last());
            travel_to(&mut visited, sample);
            let rabi = seen.rabi * (-stop * stop).exp();
            let length = (pace.rests * (PHASE_OF_THE_PRECISION / precision).min(AREAS.1 / rabi)).max(AREAS.0 / rabi);
            let held = (((settling + length + 2.0 * margin) / period).ceil() as usize).min(design.limits.max_samples);
            visited.resize(visited.len() + held, sample);
            let (end, off_centre) =
                (visited.len() as f64 * period - margin, stop.abs() * design.apparatus.beam.axial_radius());
            rests.push(Rest { end, length, rabi, passed_at: sample * period, off_centre });
        }
        travel_to(&mut visited, route.last());
        rests.sort_by(|a, b| b.rabi.total_cmp(&a.rabi));

        let (mut resting, transport) = (route.through(&visited), design.waveform());
        resting.pin([&transport.row(0), &transport.row(transport.samples() - 1)], ramp as usize);
        Ok(Self { checked: design.framed(design.check_route(resting)?)?, rests })
    }
}
