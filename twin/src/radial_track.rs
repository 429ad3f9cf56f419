//! What a waveform does to a well across the axis of a trap in space.

use crate::Motion;
use iontwin_hardware_models::Apparatus;
use iontwin_hardware_models::series::largest;
use serde::Serialize;
use std::f64::consts::TAU;

/// One well across the axis. Its arrays are at the times of the well's own.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RadialTrack {
    /// The well's largest distance from the RF null.
    pub off_null_um: f64,
    /// The largest amplitude of the ion's micromotion.
    pub micromotion_nm: f64,
    /// The excitation left in the axial mode, the lower radial one and the higher.
    pub quanta_by_mode: Vec<f64>,
    /// Whether the well's pass lies beyond the known fields at some time, so that it is deeper than is said.
    pub depth_is_a_lower_bound: bool,
    /// The well's minimum, as x, y and z.
    pub path_um: Vec<[f64; 3]>,
    /// Its distance from the null.
    pub distance_from_null_um: Vec<f64>,
    /// The lower radial frequency, in the pseudopotential.
    pub lower_mhz: Vec<f64>,
    /// The higher one.
    pub higher_mhz: Vec<f64>,
    /// The angle of the higher mode, from the first coordinate across the axis towards the second.
    pub tilt_deg: Vec<f64>,
}

impl RadialTrack {
    /// With every `stride`th node in its arrays. `None` unless the trap is known in space.
    pub(crate) fn new(
        apparatus: &Apparatus,
        motion: &Motion,
        stride: usize,
        depth_is_a_lower_bound: bool,
    ) -> Option<Self> {
        let space = &apparatus.trap.in_space()?.space;
        let sites = || motion.across.iter().step_by(stride).map(|across| across.site);
        let axes: Vec<_> = sites().map(|site| site.principal_axes(space.axis)).collect();
        let in_mhz =
            |mode: usize| axes.iter().map(|axes| apparatus.ion.frequency(axes.curvatures[mode]) / TAU).collect();
        Some(Self {
            off_null_um: largest(motion.across.iter().map(|across| space.off_null(&across.site.position))),
            micromotion_nm: 1e3 * largest(motion.across.iter().map(|across| across.micromotion.norm())),
            quanta_by_mode: motion.quanta_by_mode.clone(),
            depth_is_a_lower_bound,
            path_um: sites().map(|site| site.position.into()).collect(),
            distance_from_null_um: sites().map(|site| space.off_null(&site.position)).collect(),
            lower_mhz: in_mhz(1),
            higher_mhz: in_mhz(2),
            tilt_deg: axes.iter().map(|axes| axes.tilt(space.across()).to_degrees()).collect(),
        })
    }
}
