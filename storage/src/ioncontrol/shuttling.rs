//! A shuttling graph: named places, each a line of a solution, and the moves between them.

use crate::files::read_text;
use iontwin_lab::{InputError, MAX_SAMPLES, quoted};
use std::f64::consts::PI;
use std::path::Path;

/// In µs: what IonControl's FPGA takes for a sample, and what each idle count adds.
const SAMPLE_TIME: f64 = 2.06;
const IDLE_TIME: f64 = 0.02;
/// The names of the two gentle ways to start and stop.
const SINE_SQUARE: &str = "Sine square";
const LINEAR: &str = "Linear";

/// One move. It can be made in either direction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShuttleEdge {
    /// The places at its start and its stop.
    pub names: [String; 2],
    /// Their lines.
    pub lines: [f64; 2],
    /// The samples from one line to the next.
    pub steps: f64,
    /// Sets the time of each.
    pub idle_count: f64,
    /// How it starts and stops: at once if this is empty.
    pub ramp: String,
    /// The samples at each end that such a ramp spreads over twice as many.
    pub ramp_lengths: [f64; 2],
}

impl ShuttleEdge {
    /// The idle count that gives this sample `period`, if one does.
    pub fn idle_count_for(period: f64) -> Option<f64> {
        let count = ((period - SAMPLE_TIME) / IDLE_TIME).round();
        (count >= 0.0 && (SAMPLE_TIME + IDLE_TIME * count - period).abs() < 1e-9 * period).then_some(count.abs())
    }

    /// The time of each sample.
    pub fn sample_period(&self) -> f64 {
        SAMPLE_TIME + IDLE_TIME * self.idle_count
    }

    /// The fractional line of each sample.
    pub fn visited_lines(&self) -> Vec<f64> {
        let [start, stop] = self.lines;
        let [lead, tail] = if self.ramp.is_empty() { [0.0; 2] } else { self.ramp_lengths };
        // IonControl cuts its count of samples down to a whole number, so rounding can cost it one. The same steps in the
        // same order round alike.
        let all = ((stop - start).abs() * self.steps + 1.0) - 1.0;
        let line_at = |sample: f64| start + sample / all * (stop - start);
        let (first, last) = if self.ramp.is_empty() { (start, stop) } else { (line_at(lead), line_at(all - tail)) };
        // The share of a ramp's way that is done at the share x of its time, from rest.
        let risen = |x: f64| if self.ramp == SINE_SQUARE { x - (PI * x).sin() / PI } else { x * x };
        let shares =
            |length: f64| (0..(2.0 * length) as usize).map(move |sample| risen(sample as f64 / (2.0 * length)));
        let intervals = ((last - first).abs() * self.steps + 1.0) as usize - 1;
        let steady = (0..=intervals).map(|sample| first + (last - first) * sample as f64 / intervals.max(1) as f64);
        let starting = shares(lead).map(|share| start + (first - start) * share);
        starting.chain(steady).chain(shares(tail).rev().map(|share| stop + (last - stop) * share)).collect()
    }

    fn parse(node: roxmltree::Node) -> Result<Self, String> {
        let number = |name: &str, default: f64| {
            let Some(text) = node.attribute(name) else { return Ok(default) };
            let found = text.trim().parse().ok().filter(|value| (0.0..=1e9).contains(value));
            found.ok_or_else(|| format!("`{name}` is {}, and not a number from 0 on", quoted(text)))
        };
        let word = |name: &str, default: &str| node.attribute(name).unwrap_or(default).to_owned();
        let edge = Self {
            names: [word("startName", "start"), word("stopName", "stop")],
            lines: [number("startLine", 0.0)?, number("stopLine", 1.0)?],
            steps: number("steps", 0.0)?,
            idle_count: number("idleCount", 0.0)?,
            ramp: word("_startType", ""),
            ramp_lengths: [number("startLength", 0.0)?.floor(), number("stopLength", 0.0)?.floor()],
        };
        if !["", SINE_SQUARE, LINEAR].contains(&edge.ramp.as_str()) {
            return Err(format!("the ramp {} is not known", quoted(&edge.ramp)));
        } else if word("_stopType", "") != edge.ramp && edge.ramp_lengths[1] > 0.0 {
            // On loading it gives the stop the start's shape, and on editing its own.
            return Err("it starts and stops with different ramps, which IonControl itself plays in two ways".into());
        }
        Ok(edge)
    }

    /// Why it cannot be played from a solution with this many `lines`.
    fn fault(&self, lines: usize) -> Option<String> {
        let samples = (self.lines[1] - self.lines[0]).abs() * self.steps;
        let ramps = if self.ramp.is_empty() { 0.0 } else { self.ramp_lengths.iter().sum() };
        if self.lines.iter().any(|&line| line > (lines - 1) as f64) {
            Some(format!("it goes beyond the solution's last line, {}", lines - 1))
        } else if !(ramps.max(1.0)..=MAX_SAMPLES as f64 / 2.0).contains(&samples) {
            Some(format!(
                "its `steps` give {samples} samples, which are too many, or too few for the move and its ramps"
            ))
        } else {
            None
        }
    }
}

/// The moves of one solution.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShuttlingGraph {
    /// The file that they came from.
    pub file: String,
    /// In its order.
    pub edges: Vec<ShuttleEdge>,
}

impl ShuttlingGraph {
    /// Reads one.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let (file, text) = (path.display().to_string(), read_text(path)?);
        let document = roxmltree::Document::parse(&text).map_err(|error| {
            InputError::new(&file, format!("this is not whole XML: {error}"), "Save it again from IonControl")
        })?;
        let edge = |node: roxmltree::Node| {
            let place = format!("line {}", document.text_pos_at(node.range().start).row);
            ShuttleEdge::parse(node)
                .map_err(|cause| InputError::new(&file, cause, "Correct that `ShuttleEdge`").at(place))
        };
        let edges = document
            .descendants()
            .filter(|node| node.has_tag_name("ShuttleEdge"))
            .map(edge)
            .collect::<Result<_, _>>()?;
        Ok(Self { file, edges })
    }

    /// The sample period, and the voltages of each sample, on a `route` through named places.
    pub fn play(&self, rows: &[Vec<f64>], route: &[String]) -> Result<(f64, Vec<Vec<f64>>), InputError> {
        let moves: Vec<String> =
            self.edges.iter().map(|edge| edge.names.each_ref().map(|name| quoted(name)).join(" to ")).collect();
        let choose = || format!("Give a `--route` along these moves, in either direction: {}", moves.join("; "));
        let (mut period, mut lines) = (None, Vec::new());
        for ends @ [from, to] in route.array_windows() {
            let fault = |cause: String, mend: String| {
                InputError::new(&self.file, cause, mend).at(format!("from {} to {}", quoted(from), quoted(to)))
            };
            let edge =
                self.edges.iter().find(|edge| edge.names == *ends || (edge.names[0] == *to && edge.names[1] == *from));
            let edge = edge.ok_or_else(|| fault("there is no such move".into(), choose()))?;
            edge.fault(rows.len()).map_or(Ok(()), |cause| Err(fault(cause, "Correct that `ShuttleEdge`".into())))?;
            if *period.get_or_insert(edge.sample_period()) != edge.sample_period() {
                return Err(fault(
                    "its samples last longer or shorter than those before".into(),
                    "Take one move at a time".into(),
                ));
            }
            let mut visited = edge.visited_lines();
            if edge.names != *ends {
                visited.reverse();
            }
            lines.extend(visited);
        }
        let blend = |line: f64| {
            let line = line.clamp(0.0, (rows.len() - 1) as f64);
            let pairs = rows[line.floor() as usize].iter().zip(&rows[line.ceil() as usize]);
            pairs.map(|(before, after)| before + (after - before) * line.fract()).collect()
        };
        let period = period.ok_or_else(|| InputError::new(&self.file, "a route needs two places or more", choose()))?;
        Ok((period, lines.into_iter().map(blend).collect()))
    }

    /// The file's text.
    pub fn text(&self) -> String {
        let escaped =
            |text: &str| super::plain_name(text).replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
        let element = |edge: &ShuttleEdge| {
            let ([from, to], [start, stop], [lead, tail]) =
                (edge.names.each_ref().map(|name| escaped(name)), edge.lines, edge.ramp_lengths);
            let (steps, idle, ramp) = (edge.steps, edge.idle_count, escaped(&edge.ramp));
            format!(
                "    <ShuttleEdge startName=\"{from}\" stopName=\"{to}\" startLine=\"{start}\" stopLine=\"{stop}\" steps=\"{steps}\" idleCount=\"{idle}\" \
                 direction=\"0\" wait=\"0\" _startType=\"{ramp}\" _stopType=\"{ramp}\" startLength=\"{lead}\" stopLength=\"{tail}\"/>\n"
            )
        };
        let edges: String = self.edges.iter().map(element).collect();
        format!(
            "<?xml version=\"1.0\" ?>\n<VoltageAdjust>\n  <ShuttlingGraph>\n{edges}  </ShuttlingGraph>\n</VoltageAdjust>\n"
        )
    }
}
