//! The DACs that ARTIQ labs use: their codes, their channels, and the rates and lengths that they can play.
//!
//! The facts are those of the drivers and the gateware in m-labs/artiq, m-labs/pdq and quartiq/fastino.

use crate::Awg;

/// Each has words of 16 bits over 20 V.
pub(super) const WORD_BITS: u32 = 16;
pub(super) const CODES_PER_VOLT: f64 = 3276.8;
/// A Fastino's frame: 14 words of 7 cycles of 4 ns.
const FRAME: f64 = 0.392;
/// A Zotino's channel is written in 101 cycles of 8 ns, and the DAC is then busy before it can be updated.
const ZOTINO_WRITE: f64 = 0.808;
const ZOTINO_BUSY: f64 = 1.5;
/// ARTIQ's timeline counts in nanoseconds.
const TIMELINE_STEP: f64 = 1e-3;
/// A spline that lasts more cycles than this misses its course by over a code, since its cubic word is rounded.
pub(super) const LONGEST_SPLINE: usize = 8192;
/// A cubic is fixed by four samples, and so lasts at least this many periods.
pub(super) const SHORTEST_SPLINE: usize = 3;

/// A DAC that is known by name.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Device {
    /// A Fastino that holds each sample for a whole number of frames.
    Fastino,
    /// A Fastino with its cubic CIC interpolator, which puts out a new code in each frame.
    InterpolatingFastino,
    /// A Zotino, whose channels are written one by one and updated together.
    Zotino,
    /// A Shuttler, which plays cubic splines on a clock of 8 ns.
    Shuttler,
    /// A PDQ stack, which plays cubic splines from its own memory, at 50 MHz.
    Pdq,
    /// The same with its clock doubled.
    DoubledPdq,
}

/// What a device makes of a waveform's samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shape {
    Held,
    /// Each is held, and three running means of one period follow.
    Cic,
    Spline,
}

impl Device {
    /// Its name.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fastino | Self::InterpolatingFastino => "Fastino",
            Self::Zotino => "Zotino",
            Self::Shuttler => "Shuttler",
            Self::Pdq | Self::DoubledPdq => "PDQ",
        }
    }

    /// The channels of one card.
    pub fn channels_per_card(self) -> usize {
        match self {
            Self::Fastino | Self::InterpolatingFastino | Self::Zotino => 32,
            Self::Shuttler => 16,
            Self::Pdq | Self::DoubledPdq => 3,
        }
    }

    /// Its codes, with samples that are this far apart. A Shuttler drops the two lowest bits of its words.
    pub fn awg(self, sample_period: f64) -> Awg {
        let bits = if self == Self::Shuttler { 14 } else { WORD_BITS };
        let highest_word = (1 << (WORD_BITS - 1)) - (1 << (WORD_BITS - bits));
        Awg { sample_period, range: f64::from(highest_word) / CODES_PER_VOLT, bits }
    }

    /// The word that stands for 0 V. Spline devices take signed words.
    pub fn word_of_zero(self) -> i64 {
        if self.shape() == Shape::Spline { 0 } else { 1 << (WORD_BITS - 1) }
    }

    /// The time of which a sample period must be a multiple: a frame, or a cycle of its clock.
    pub fn tick(self) -> f64 {
        match self {
            Self::Fastino | Self::InterpolatingFastino => FRAME,
            Self::Zotino => TIMELINE_STEP,
            Self::Shuttler => 0.008,
            Self::Pdq => 0.02,
            Self::DoubledPdq => 0.01,
        }
    }

    pub(super) fn shape(self) -> Shape {
        match self {
            Self::Fastino | Self::Zotino => Shape::Held,
            Self::InterpolatingFastino => Shape::Cic,
            Self::Shuttler | Self::Pdq | Self::DoubledPdq => Shape::Spline,
        }
    }

    /// The fewest cycles between knots. A Shuttler takes nine for the words, and twice its latency of 17 to be done with the
    /// last ones. A PDQ reads a line of eleven words while it plays the one before.
    pub(super) fn shortest_knot(self) -> usize {
        if self == Self::Shuttler { 48 } else { 16 }
    }

    /// The knots that the memory of this `output` holds, if it has a memory.
    pub(super) fn most_knots(self, output: usize) -> Option<usize> {
        /// In words of 16 bits: the memories of a board's three channels, and one cubic knot.
        const MEMORIES: [usize; 3] = [8192, 6144, 6144];
        const KNOT: usize = 11;
        /// The table of frames, and the empty line that ends each of two frames.
        const OVERHEAD: usize = 32 + 2 * 2;
        matches!(self, Self::Pdq | Self::DoubledPdq).then(|| (MEMORIES[output % 3] - OVERHEAD) / KNOT)
    }

    /// The sample period that it can play which is nearest to `period`, with this many `channels` on a card; and the rule for it.
    pub(super) fn nearest_period(self, period: f64, channels: usize) -> (f64, String) {
        let (tick, ticks) = (self.tick(), (period / self.tick()).round().max(1.0));
        let (ticks, rule) = match self {
            Self::Fastino => (ticks, format!("its samples last whole frames of {FRAME} µs")),
            Self::InterpolatingFastino => (
                (period / tick).log2().round().max(1.0).exp2(),
                format!("its interpolator has unit gain only at 2, 4, 8, … frames of {FRAME} µs"),
            ),
            Self::Zotino => (
                ticks.max(((ZOTINO_WRITE * channels as f64 + ZOTINO_BUSY) / tick).round()),
                format!(
                    "it takes {ZOTINO_WRITE} µs for each of {channels} channels, and {ZOTINO_BUSY} µs before the update"
                ),
            ),
            Self::Shuttler | Self::Pdq | Self::DoubledPdq => {
                let most = LONGEST_SPLINE / SHORTEST_SPLINE;
                (
                    ticks.min(most as f64),
                    format!("its knots lie on a clock of {tick} µs, with up to {most} cycles to a sample"),
                )
            }
        };
        // Whole nanoseconds, so that it is written without a tail of nines.
        ((ticks * tick / TIMELINE_STEP).round() / TIMELINE_STEP.recip(), rule)
    }
}
