//! To and from the voltage files of IonControl.

use crate::Run;
use crate::build::{belongs_to, waveform_of};
use iontwin_lab::{InputError, Waveform, quoted};
use iontwin_storage::ioncontrol::{ChannelMap, MapEntry, ShuttleEdge, ShuttlingGraph, Solution, volts_to_ask_for};
use iontwin_storage::{NamedVoltages, Outbox, write_atomically};
use std::path::{Path, PathBuf};

const SHIMS: &str = "shims.txt";
const GRAPH: &str = "solution_shuttling.xml";

/// What goes with one of IonControl's solutions.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct IonControlOptions {
    /// A channel map. The columns are then its outputs, in order.
    pub map: Option<PathBuf>,
    /// A shim file.
    pub shims: Option<PathBuf>,
    /// The shims to add, each with its gain.
    pub gains: Vec<(String, f64)>,
    /// A shuttling graph. By default, the one beside the solution.
    pub shuttling: Option<PathBuf>,
    /// The places of that graph to go through. With none, the solution's lines are taken as they are.
    pub route: Vec<String>,
}

/// The voltages that IonControl would put out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct IonControlVoltages {
    /// A row for each sample.
    pub voltages: NamedVoltages,
    /// The time of each, if they follow a route.
    pub sample_period_us: Option<f64>,
}

fn add_shims(voltages: &mut NamedVoltages, options: &IonControlOptions) -> Result<(), InputError> {
    let no_file = || InputError::new("--shim", "there is no shim file", "Name it by `--shims`");
    let Some(path) = &options.shims else { return if options.gains.is_empty() { Ok(()) } else { Err(no_file()) } };
    let file = Solution::read(path)?;
    voltages.warnings.extend_from_slice(&file.voltages.warnings);
    for (name, gain) in &options.gains {
        let (_, line) =
            file.shims().find(|(known, _)| known == name).filter(|_| gain.is_finite()).ok_or_else(|| {
                let known: Vec<String> = file.shims().map(|(known, _)| quoted(known)).collect();
                let cause = format!("it has no shim {} to take {gain} times", quoted(name));
                InputError::new(path.display(), cause, format!("Give a number for one of {}", known.join(", ")))
            })?;
        for (electrode, volts) in file.voltages.names.iter().zip(line) {
            let column = voltages.names.iter().position(|known| known == electrode).unwrap_or_else(|| {
                voltages.names.push(electrode.clone());
                voltages.rows.iter_mut().for_each(|row| row.push(0.0));
                voltages.names.len() - 1
            });
            voltages.rows.iter_mut().for_each(|row| row[column] += gain * volts);
        }
    }
    Ok(())
}

/// Reads a `solution`, and does with it what IonControl would.
pub fn read_ioncontrol(solution: &Path, options: &IonControlOptions) -> Result<IonControlVoltages, InputError> {
    let (mut voltages, mut sample_period_us) = (Solution::read(solution)?.voltages, None);
    add_shims(&mut voltages, options)?;
    if let Some(map) = &options.map {
        voltages = ChannelMap::read(map)?.apply(&voltages);
    }
    if options.shuttling.is_some() || !options.route.is_empty() {
        let beside = solution
            .with_file_name(format!("{}_shuttling.xml", solution.file_stem().unwrap_or_default().to_string_lossy()));
        let (period, rows) = ShuttlingGraph::read(options.shuttling.as_ref().unwrap_or(&beside))?
            .play(&voltages.rows, &options.route)?;
        (sample_period_us, voltages.rows) = (Some(period), rows);
    }
    Ok(IonControlVoltages { voltages, sample_period_us })
}

impl IonControlVoltages {
    /// As a waveform, if they follow a route.
    pub fn waveform(&self) -> Option<Waveform> {
        waveform_of(self.sample_period_us?, &self.voltages.rows).ok()
    }
}

/// Each name to write, with its channel: the channels' own, or those of their electrodes that a `map` has.
fn columns(channels: &[String], map: Option<&Path>) -> Result<Vec<(String, usize)>, InputError> {
    let Some(path) = map else { return Ok(channels.iter().cloned().zip(0..).collect()) };
    let wired = |entry: MapEntry| {
        channels.iter().position(|whole| belongs_to(&entry.name, whole)).map(|channel| (entry.name, channel))
    };
    let columns: Vec<(String, usize)> = ChannelMap::read(path)?.0.into_iter().filter_map(wired).collect();
    match (0..channels.len()).find(|channel| columns.iter().all(|column| column.1 != *channel)) {
        Some(channel) => {
            let cause =
                format!("it has no output for {}, which IonControl would then leave out", quoted(&channels[channel]));
            Err(InputError::new(path.display(), cause, "Give the trap's electrodes the names of the map"))
        }
        None => Ok(columns),
    }
}

impl Run {
    /// Writes its waveform, its way back and its shims as IonControl's files, and gives what the user should know.
    ///
    /// Given the lab's own `map`, the names are that map's. Otherwise one is written, with the channels in order.
    pub fn write_ioncontrol(&self, folder: &Path, map: Option<&Path>) -> Result<Vec<String>, InputError> {
        let outbox = Outbox::new(folder)?;
        let mut warnings = self.write_solution(outbox.draft(), map)?;
        // An earlier design's shims or timing must not pass for this one's.
        warnings.extend(outbox.deliver(&[SHIMS, GRAPH])?);
        Ok(warnings)
    }

    /// The `rows` as IonControl must be given them, and a warning if its codes are not those that were checked.
    fn on_its_codes(&self, rows: &[Vec<f64>]) -> Result<(Vec<Vec<f64>>, Option<String>), InputError> {
        /// In volts: far below a code, and far above the nudge onto it.
        const SAME_CODE: f64 = 1e-7;
        let asked = |line: usize, channel: usize, volts: f64| {
            volts_to_ask_for(volts).ok_or_else(|| {
                let cause = format!(
                    "{} is at {volts:.3} V, and IonControl stays within ±10 V",
                    quoted(&self.result.channel_names[channel])
                );
                let mend = "Keep `nominal.awg.range_v` times `gain` below 10, and design it again";
                InputError::new(&self.result.scenario, cause, mend).at(format!("sample {line}"))
            })
        };
        let of_a_line = |(line, row): (usize, &Vec<f64>)| {
            row.iter().enumerate().map(|(channel, &volts)| asked(line, channel, volts)).collect()
        };
        let written = rows.iter().enumerate().map(of_a_line).collect::<Result<Vec<Vec<f64>>, _>>()?;
        // Rows such as the standing voltages lie between codes, and the check played the nearest.
        let checked = |channel, volts| self.checked_in.as_ref().map_or(volts, |lab| lab.dac().nearest(channel, volts));
        let differs = |(new, old): (&Vec<f64>, &Vec<f64>)| {
            (0..old.len()).any(|channel| (new[channel] - checked(channel, old[channel])).abs() > SAME_CODE)
        };
        let has_moved = written.iter().zip(rows).any(differs);
        let warning = "IonControl's DAC has 16 bits over ±10 V, and this waveform was checked on other codes. It is rounded to IonControl's, which may heat the ion. Give `nominal.awg` that DAC.";
        Ok((written, has_moved.then(|| warning.into())))
    }

    fn write_solution(&self, folder: &Path, map: Option<&Path>) -> Result<Vec<String>, InputError> {
        let no_waveform = || {
            InputError::new(
                &self.result.scenario,
                format!("there is no waveform: {}", self.result.reason),
                "Mend the design",
            )
        };
        let (waveform, columns) =
            (self.waveform.as_ref().ok_or_else(no_waveform)?, columns(&self.result.channel_names, map)?);
        let write = |name: &str, headers: Vec<(String, String)>, rows: Vec<Vec<f64>>| {
            let rows = rows.iter().map(|row| columns.iter().map(|(_, channel)| row[*channel]).collect()).collect();
            let names = columns.iter().map(|(name, _)| name.clone()).collect();
            write_atomically(
                &folder.join(name),
                Solution { headers, voltages: NamedVoltages { names, rows, ..Default::default() } }.text(),
            )
        };
        // The way back begins with the transport's last line, and shares it.
        let back = self.return_waveform.iter().flat_map(|back| (1..back.samples()).map(|sample| back.row(sample)));
        let rows: Vec<Vec<f64>> = (0..waveform.samples()).map(|sample| waveform.row(sample)).chain(back).collect();
        let places = [("start", 0), ("end", waveform.samples() - 1), ("back", rows.len() - 1)];
        let (rows, rounding) = self.on_its_codes(&rows)?;
        let mut warnings = Vec::from_iter(rounding);
        write("solution.txt", Vec::new(), rows)?;
        if map.is_none() {
            let entry = |(name, output): &(String, usize)| MapEntry {
                name: name.clone(),
                output: *output,
                pin: output.to_string(),
            };
            write_atomically(&folder.join("map.txt"), ChannelMap(columns.iter().map(entry).collect()).text())?;
        }

        let sets: Vec<_> = self.shims.chunk_by(|a, b| a.time_us == b.time_us).collect();
        let chosen = [("start", sets.first()), ("middle", sets.get(sets.len() / 2)), ("end", sets.last())];
        let shims: Vec<_> = chosen
            .into_iter()
            .flat_map(|(place, set)| set.into_iter().flat_map(|set| *set).map(move |shim| (place.to_owned(), shim)))
            .chain(self.tilt_shims.iter().zip(1..).map(|(shim, number): (_, usize)| (number.to_string(), shim)))
            .collect();
        if !shims.is_empty() {
            let headers = shims.iter().zip(0..).map(|((place, shim), line): (_, usize)| {
                (format!("{}_{place}", shim.name.replace('-', "_")), line.to_string())
            });
            write(SHIMS, headers.collect(), shims.iter().map(|(_, shim)| shim.volts.clone()).collect())?;
        }

        let Some(idle_count) = ShuttleEdge::idle_count_for(waveform.sample_period()) else {
            warnings.push(format!(
                "There is no shuttling file: IonControl's samples last 2.06 µs plus a multiple of 0.02 µs, and this waveform is checked at {} µs. Set `nominal.awg.sample_period_us` to such a value.",
                waveform.sample_period()
            ));
            return Ok(warnings);
        };
        let edge = |[from, to]: &[(&str, usize); 2]| ShuttleEdge {
            names: [from.0.into(), to.0.into()],
            lines: [from.1 as f64, to.1 as f64],
            steps: 1.0,
            idle_count,
            ..ShuttleEdge::default()
        };
        let edges = places.array_windows().filter(|[from, to]| to.1 > from.1).map(edge).collect();
        write_atomically(&folder.join(GRAPH), ShuttlingGraph { edges, ..Default::default() }.text()).map(|()| warnings)
    }
}
