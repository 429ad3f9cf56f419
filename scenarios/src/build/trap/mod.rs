//! The trap: its electrodes from wherever they come, and their wiring to the AWG's channels.

mod axial;
mod bias;
mod grids;
mod layout;
mod naming;

use crate::Scenario;
use crate::config::{self, ElectrodeName, LayoutSource};
use crate::validation::Fault;
use iontwin_hardware_models::space::{GridFit, Point, RfDrive, RfTrap, Space};
use iontwin_hardware_models::{AxialElectrodes, Electrode, Trap};
use iontwin_lab::{InputError, MAX_CHANNELS, quoted};
use iontwin_storage::traps::length_in_um;
use nalgebra::Vector3;
use std::f64::consts::TAU;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

/// No electrode holds more.
pub(crate) const MOST_VOLTS: f64 = 1e6;

/// A trap's electrodes as its files give them, before they are wired or driven.
#[derive(Debug)]
pub(crate) struct Electrodes {
    /// Of those that carry no RF, and then of those that do, if their potentials are known.
    pub names: Vec<Name>,
    pub fields: Fields,
    pub warnings: Vec<String>,
}

#[derive(Debug)]
pub(crate) enum Fields {
    Axial(Vec<Electrode>),
    InSpace { space: Arc<Space>, rf_names: Vec<String>, fit: Option<GridFit> },
}

/// What an electrode is called.
#[derive(Clone, Debug)]
pub(crate) struct Name {
    pub short: String,
    /// The whole name of its file or its array.
    pub written: String,
    pub is_rf: bool,
}

impl Name {
    fn new(name: &str) -> Self {
        Self { short: name.into(), written: name.into(), is_rf: false }
    }

    fn as_rf(&self) -> Self {
        Self { is_rf: true, ..self.clone() }
    }
}

/// The electrodes that have been read and fitted, with all that they depend on. A scenario's copies share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shelf(Arc<Mutex<Vec<Shelved>>>);

/// Electrodes, with the keys that they were read by.
type Shelved = (String, Arc<Electrodes>);

fn words(name: &str) -> Vec<String> {
    name.to_lowercase().split(|c: char| !c.is_alphabetic()).map(String::from).collect()
}

/// Whether a name is one such as `RF`, `rf_2` or `V_RF`.
fn sounds_like_rf(name: &str) -> bool {
    words(name).iter().any(|word| word.starts_with("rf") || word == "vrf")
}

fn sounds_like_ground(name: &str) -> bool {
    words(name).iter().any(|word| ["gnd", "ground"].contains(&word.as_str()))
}

/// Whether a name is that of the RF or of ground, which no AWG drives.
pub(crate) fn is_not_driven(name: &str) -> bool {
    sounds_like_rf(name) || sounds_like_ground(name)
}

fn listing(names: &[Name]) -> String {
    names.iter().map(|name| &name.short[..]).collect::<Vec<_>>().join(", ")
}

/// The electrode that is meant. A number is the electrode of that name if there is one, and else counts from 1.
fn find(names: &[Name], wanted: &ElectrodeName) -> Result<usize, String> {
    let text = wanted.to_string();
    let called =
        |is_it: &dyn Fn(&str) -> bool| names.iter().position(|name| is_it(&name.short) || is_it(&name.written));
    let by_name = called(&|name| name == text).or_else(|| called(&|name| name.eq_ignore_ascii_case(&text)));
    let found = match wanted {
        ElectrodeName::Name(_) => by_name,
        ElectrodeName::Number(number) => by_name.or(number.checked_sub(1).filter(|&index| index < names.len())),
    };
    found.ok_or_else(|| format!("electrode {} does not exist", quoted(&text)))
}

/// What a layout or a grid needs of the scenario.
struct Context<'a> {
    scenario: &'a Scenario,
    keys: &'a config::Trap,
    side: &'a str,
    axis: usize,
}

impl Context<'_> {
    fn fault(&self, key: &str, cause: impl ToString, mend: impl ToString) -> InputError {
        self.scenario.locate(Fault::new(format!("{}.trap.{key}", self.side), cause, mend))
    }

    /// The electrodes that `trap.rf` names, or else those that are called RF. `choices` lists them all for the user.
    fn rf_among(&self, names: &[Name], choices: &str) -> Result<Vec<usize>, InputError> {
        let mend = || format!("Give `rf` as a list from {choices}");
        let named =
            |(index, name)| find(names, name).map_err(|cause| self.fault(&format!("rf.{index}"), cause, mend()));
        let mut rf = self.keys.rf.iter().enumerate().map(named).collect::<Result<Vec<usize>, _>>()?;
        if rf.is_empty() {
            rf.extend((0..names.len()).filter(|&index| sounds_like_rf(&names[index].short)));
        }
        rf.sort_unstable();
        rf.dedup();
        if !(1..names.len()).contains(&rf.len()) {
            return Err(self.fault("rf", "a trap needs an RF electrode and another", mend()));
        }
        Ok(rf)
    }

    /// A point near the wanted null, and the place along the axis at which the ions start, if those are known.
    fn hints(&self) -> (Option<Point>, Option<f64>) {
        (self.keys.near_um.map(Point::from), self.scenario.first_position())
    }

    /// The `space` in coordinates that follow its null.
    fn along_its_null(&self, space: Space, warnings: &mut Vec<String>) -> Result<Arc<Space>, InputError> {
        /// In degrees. A null that is steeper runs along another coordinate.
        const STEEPEST: f64 = 80.0;
        let space = space.along_its_null();
        let (axis, degrees) = (["x", "y", "z"][self.axis], space.turn().angle().to_degrees());
        let cause = format!("RF null runs at {degrees:.1}° to {axis}");
        if degrees > STEEPEST {
            return Err(self.fault("axis", format!("the {cause}"), "Choose the coordinate that it runs along"));
        } else if degrees > 0.0 {
            warnings.push(format!(
                "The {cause}. So places along the axis are measured along the null, and shims, stray fields and beams are in axes that \
                 are turned with it. Points, and the modes' vectors, are in the file's own x, y and z."
            ));
        }
        Ok(Arc::new(space))
    }

    fn no_null(&self) -> InputError {
        let mend = "Check `rf` and `axis`, or give a point close to the null as `near_um`";
        self.fault("rf", format!("these electrodes have no RF null along {}", ["x", "y", "z"][self.axis]), mend)
    }
}

/// The checks that need no file.
pub(super) fn check(keys: &config::Trap, side: &str) -> Result<(), Fault> {
    let refuse = |key: &str, cause: &str, mend: &str| Err(Fault::new(format!("{side}.trap.{key}"), cause, mend));
    let sources = [keys.potentials.is_some(), keys.layout.is_some(), keys.fields.is_some()];
    if sources.iter().filter(|&&is_given| is_given).count() > 1 {
        return refuse(
            if sources[2] { "fields" } else { "layout" },
            "the trap is given twice",
            "Keep one of `potentials`, `layout` and `fields`",
        );
    }
    for (key, unit) in [("length_unit", &keys.length_unit), ("rf_field_per", &keys.rf_field_per)] {
        if unit.as_deref().is_some_and(|unit| length_in_um(unit).is_none()) {
            return refuse(
                key,
                "this is not a length",
                "Write \"m\", \"mm\", \"um\" or the like, or one such as \"40 um\"",
            );
        }
    }
    let is_in_space = sources[1] || sources[2];
    for (key, is_given, what) in [
        ("axis", keys.axis.is_some(), "the coordinate that the ions travel along: \"x\", \"y\" or \"z\""),
        ("rf_amplitude_v", keys.rf_amplitude_v.is_some(), "the RF's amplitude, from zero to peak"),
        ("rf_frequency_mhz", keys.rf_frequency_mhz.is_some(), "the RF's frequency"),
    ] {
        // A line of fields has no RF, which only its file can show.
        if !is_given && (sources[1] || (sources[2] && key == "axis")) {
            return refuse(key, "it is not given", &format!("Give {what}"));
        } else if is_given && !is_in_space {
            return refuse(key, "only a trap with a `layout` or `fields` has this", "Give one of those, or remove it");
        }
    }
    if keys.layout.is_some() && keys.axis == Some(config::Axis::Z) {
        return refuse("axis", "a layout lies in the plane of x and y", "Choose one of those");
    } else if !is_in_space && keys.stray_field_xyz_v_per_m != [0.0; 3] {
        return refuse(
            "stray_field_xyz_v_per_m",
            "this trap is known along its axis only",
            "Use `stray_field_v_per_m`",
        );
    } else if !keys.bias_v.values().all(|volts| volts.abs() <= MOST_VOLTS) {
        return refuse("bias_v", "this is no electrode's voltage", "Give volts");
    }
    Ok(())
}

/// When a file, or each file of a folder, last changed.
fn stamps(path: &Path) -> Vec<Option<(u64, SystemTime)>> {
    let inner = std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
    let stamp =
        |path: std::path::PathBuf| path.metadata().ok().and_then(|data| Some((data.len(), data.modified().ok()?)));
    inner.chain([path.to_owned()]).map(stamp).collect()
}

impl config::Trap {
    /// The key that names its file or folder, and that path as it is written.
    pub(crate) fn file(&self) -> Option<(&'static str, &String)> {
        let layout = self
            .layout
            .as_ref()
            .and_then(|layout| if let LayoutSource::File(path) = layout { Some(path) } else { None });
        let named = [("potentials", self.potentials.as_ref()), ("layout", layout), ("fields", self.fields.as_ref())];
        named.into_iter().find_map(|(key, path)| Some((key, path?)))
    }

    /// The same with none of the keys that leave its electrodes as they are.
    fn geometry(&self) -> Self {
        let Self { gains, shifts_um, stray_field_v_per_m, stray_gradient_v_per_m2, stray_field_xyz_v_per_m, .. } =
            Self::default();
        let (rf_amplitude_v, rf_frequency_mhz) = (None, None);
        Self {
            gains,
            shifts_um,
            stray_field_v_per_m,
            stray_gradient_v_per_m2,
            stray_field_xyz_v_per_m,
            rf_amplitude_v,
            rf_frequency_mhz,
            bias_v: Default::default(),
            ..self.clone()
        }
    }
}

impl Scenario {
    /// The electrodes of a trap with these `keys`, which stand under `side`.
    pub(crate) fn electrodes(&self, keys: &config::Trap, side: &str) -> Result<Arc<Electrodes>, InputError> {
        /// A campaign that varies the geometry must not keep every one.
        const MOST_KEPT: usize = 4;
        let path = keys.file().map(|(_, path)| self.path_to(path));
        let label = format!("{:?}", (keys.geometry(), &path, path.as_deref().map(stamps), self.first_position()));
        let shelf = || self.shelf.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, kept)) = shelf().iter().find(|(known, _)| *known == label) {
            return Ok(kept.clone());
        }
        let context = Context { scenario: self, keys, side, axis: keys.axis.map_or(2, |axis| axis as usize) };
        let electrodes = Arc::new(match (&keys.layout, path) {
            (Some(source), _) => layout::read(&context, source)?,
            (None, Some(path)) if keys.fields.is_some() => grids::read(&context, &path)?,
            (None, Some(path)) => axial::tabulated(&path, keys.channels.is_empty())?,
            (None, None) => axial::segments(keys),
        });
        let mut shelf = shelf();
        shelf.insert(0, (label, electrodes.clone()));
        shelf.truncate(MOST_KEPT);
        Ok(electrodes)
    }
}

/// A trap, with the name of each channel.
pub(super) struct Wired {
    pub trap: Trap,
    pub channel_names: Vec<String>,
    pub warnings: Vec<String>,
}

/// The trap that these `keys` describe, if that takes no file.
pub(super) fn of_segments(keys: &config::Trap, side: &str) -> Option<Result<Wired, Fault>> {
    (keys.file().is_none() && keys.layout.is_none()).then(|| axial::segments(keys).wired(keys, side))
}

impl Electrodes {
    /// For each channel, the indices of its electrodes.
    fn wiring(&self, keys: &config::Trap, side: &str) -> Result<Vec<Vec<usize>>, Fault> {
        if keys.channels.is_empty() {
            return Ok((0..self.names.len())
                .filter(|&index| !self.names[index].is_rf && !is_not_driven(&self.names[index].short))
                .map(|index| vec![index])
                .collect());
        }
        let mut taken = vec![false; self.names.len()];
        let mut wire = |channel: usize, name: &ElectrodeName| {
            let fault =
                |cause: String, mend: String| Fault::new(format!("{side}.trap.channels.{channel}"), cause, mend);
            let index = find(&self.names, name)
                .map_err(|cause| fault(cause, format!("Choose from {}", listing(&self.names))))?;
            match std::mem::replace(&mut taken[index], true) {
                true => Err(fault(
                    format!("electrode `{name}` is wired twice"),
                    "Give each electrode to one channel".into(),
                )),
                false => Ok(index),
            }
        };
        keys.channels
            .iter()
            .enumerate()
            .map(|(channel, names)| names.iter().map(|name| wire(channel, name)).collect())
            .collect()
    }

    pub(super) fn wired(&self, keys: &config::Trap, side: &str) -> Result<Wired, Fault> {
        let wiring = self.wiring(keys, side)?;
        if !(1..=MAX_CHANNELS).contains(&wiring.len()) || wiring.iter().any(Vec::is_empty) {
            let cause = "a channel has no electrode, or there are no channels or too many";
            return Err(Fault::new(format!("{side}.trap"), cause, format!("Give 1 to {MAX_CHANNELS} channels")));
        }
        for (key, values) in [("gains", &keys.gains), ("shifts_um", &keys.shifts_um)] {
            if values.len() > wiring.len() {
                let cause = format!("there are {} values for {} channels", values.len(), wiring.len());
                return Err(Fault::new(format!("{side}.trap.{key}"), cause, "Give one for each channel"));
            }
        }
        let names_of = |own: &[usize]| own.iter().map(|&index| &self.names[index].short[..]).collect::<Vec<_>>();
        let channel_names = wiring.iter().map(|own| names_of(own).join("+")).collect();
        let given = keys.bias_v.iter().map(|(name, &volts)| (&name[..], volts));
        let bias = self.bias(given).map_err(|(cause, mend)| Fault::new(format!("{side}.trap.bias_v"), cause, mend))?;
        let mut warnings = self.warnings.clone();
        let is_grounded = |index: &usize| {
            let is_wired = wiring.iter().any(|own| own.contains(index));
            !is_wired && !self.names[*index].is_rf && bias[*index] == 0.0
        };
        let mut trap = match &self.fields {
            Fields::Axial(electrodes) => Trap::new(AxialElectrodes(
                wiring.iter().map(|own| own.iter().map(|&index| electrodes[index].clone()).collect()).collect(),
            )),
            Fields::InSpace { space, .. } => {
                let grounded = names_of(&Vec::from_iter((0..self.names.len()).filter(is_grounded)));
                warnings.extend(
                    (!grounded.is_empty())
                        .then(|| format!("No channel drives {}, so they are grounded.", grounded.join(", "))),
                );
                let Some((amplitude, mhz)) = keys.rf_amplitude_v.zip(keys.rf_frequency_mhz) else {
                    let mend = "Give `rf_amplitude_v`, from zero to peak, and `rf_frequency_mhz`";
                    return Err(Fault::new(format!("{side}.trap"), "the RF's drive is not given", mend));
                };
                Trap::new(RfTrap { space: space.clone(), wiring, drive: RfDrive { amplitude, frequency: TAU * mhz } })
            }
        };
        trap.set_bias(bias);
        keys.gains.iter().enumerate().for_each(|(channel, &gain)| trap.alter(channel, gain, 0.0));
        keys.shifts_um.iter().enumerate().for_each(|(channel, &shift)| trap.alter(channel, 1.0, shift));
        // A field along an axis is a potential that falls along it.
        trap.stray_across = -1e-6 * Vector3::from(keys.stray_field_xyz_v_per_m);
        trap.stray_gradient = trap.stray_across[trap.axis()] - keys.stray_field_v_per_m * 1e-6;
        trap.stray_curvature = -keys.stray_gradient_v_per_m2 * 1e-12;
        Ok(Wired { trap, channel_names, warnings })
    }
}
