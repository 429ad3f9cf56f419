//! A scenario that has been read and checked.

use crate::build::FittedResponses;
use crate::build::trap::Shelf;
use crate::config::{File, Lab};
use crate::experiments::Kind;
use crate::validation::{Fault, line_at, line_of, out_of_range, schema_of};
use crate::{BUILT_IN, family, scenario_schema};
use iontwin_lab::{InputError, Waveform, in_plain_words};
use iontwin_storage::read_text;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use toml::{Table, Value};

const MOST_BYTES: usize = 16 << 20;

/// A lab, an experiment in it, and what the experiment must achieve.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The built-in name or the path, as it was given.
    source: String,
    /// Where the paths in it start from.
    folder: PathBuf,
    /// The text as it was written, which errors point into.
    written: String,
    /// Its keys, with the overrides.
    given: Table,
    /// The same, with those of a drawn lab in place of its number.
    table: Table,
    /// The `key=value` overrides, in order.
    overrides: Vec<(String, String)>,
    pub(crate) file: File,
    pub(crate) kind: Kind,
    /// The nominal lab with the truth's keys put in.
    pub(crate) real_lab: Lab,
    /// A waveform from a program, in place of a design or a file.
    pub(crate) given_waveform: Option<Arc<Waveform>>,
    /// Whether it may lack an experiment.
    pub(crate) is_only_a_lab: bool,
    pub(crate) shelf: Shelf,
    pub(crate) responses: FittedResponses,
}

impl Scenario {
    /// Reads the built-in scenario of this name, or else the TOML file at this path.
    pub fn load(name_or_path: &str) -> Result<Self, InputError> {
        Self::read(name_or_path)?.checked()
    }

    /// Loads a scenario with `changes`, as in [`Scenario::with`]. They come before the checks, so they can mend the file.
    pub fn load_with(name_or_path: &str, changes: &[(impl AsRef<str>, impl AsRef<str>)]) -> Result<Self, InputError> {
        Self::read(name_or_path)?.with(changes)
    }

    /// Loads a scenario for [`Scenario::modes`], which needs only `[nominal]`: there may be no `kind`, and no well.
    pub fn load_lab(name_or_path: &str, changes: &[(impl AsRef<str>, impl AsRef<str>)]) -> Result<Self, InputError> {
        Self { is_only_a_lab: true, ..Self::read(name_or_path)? }.with(changes)
    }

    /// A stored scenario has no folder. If its trap's and filters' files are not in the current one, they are looked for above its `run`.
    pub(crate) fn with_its_trap_near(mut self, run: &Path) -> Self {
        /// A run is usually in `out/NAME/`, beside its scenario.
        const LEVELS: usize = 4;
        let absolute = std::path::absolute(run).unwrap_or_default();
        let (trap, filter) = (&self.file.nominal.trap, &self.file.nominal.filter);
        let responses = filter.stages.iter().filter_map(|stage| stage.response.as_ref()).chain(&filter.response);
        let files = trap.file().map(|(_, file)| file).into_iter().chain(responses.flat_map(|files| files.paths()));
        let holds_it = |folder: &&Path| files.clone().all(|file| folder.join(file).exists());
        let found = std::iter::once(&*self.folder).chain(absolute.ancestors().skip(1).take(LEVELS)).find(holds_it);
        self.folder = found.unwrap_or(&self.folder).into();
        self
    }

    /// Whether `nominal.ion.species` is given, and not only a mass in place of the default's.
    pub(crate) fn names_its_species(&self) -> bool {
        self.table.get("nominal").and_then(|lab| lab.get("ion")?.get("species")).is_some()
    }

    fn read(name_or_path: &str) -> Result<Self, InputError> {
        if let Some((name, text)) = BUILT_IN.iter().find(|(name, _)| *name == name_or_path) {
            return Self::from_text(name, Path::new(""), text);
        }
        let path = Path::new(name_or_path);
        if !path.exists() {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            return Err(InputError::new(
                name_or_path,
                "there is no such file or built-in scenario",
                format!("Give a TOML file, or one of {names}"),
            ));
        }
        Self::from_text(name_or_path, path.parent().unwrap_or(Path::new("")), &read_text(path)?)
    }

    /// Reads TOML. Errors call it `name`, and paths in it start from the current folder.
    pub fn parse(name: &str, text: &str) -> Result<Self, InputError> {
        Self::from_text(name, Path::new(""), text)?.checked()
    }

    /// Parses a scenario with `changes`, as in [`Scenario::load_with`].
    pub fn parse_with(
        name: &str,
        text: &str,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self, InputError> {
        Self::from_text(name, Path::new(""), text)?.with(changes)
    }

    /// Parses a scenario for [`Scenario::modes`], as in [`Scenario::load_lab`].
    pub fn parse_lab(name: &str, text: &str) -> Result<Self, InputError> {
        Self { is_only_a_lab: true, ..Self::from_text(name, Path::new(""), text)? }.checked()
    }

    /// Another scenario, called `name`, whose paths start from the same folder.
    pub(crate) fn rewritten(&self, name: &str, table: &Table) -> Result<Self, InputError> {
        Self {
            shelf: self.shelf.clone(),
            responses: self.responses.clone(),
            ..Self::from_text(name, &self.folder, &table.to_string())?
        }
        .checked()
    }

    pub(crate) fn table(&self) -> &Table {
        &self.table
    }

    /// Its values are not checked yet.
    fn from_text(source: &str, folder: &Path, text: &str) -> Result<Self, InputError> {
        if text.len() > MOST_BYTES {
            return Err(InputError::new(
                source,
                "the scenario is larger than 16 MiB",
                "Put tables of numbers in their own files",
            ));
        }
        // Text copied from a web page has spaces that do not break, and TOML does not know them.
        let text = &text.replace('\u{a0}', " ");
        let at_its_line = |error: toml::de::Error| {
            let line = error.span().map(|span| line_at(text, span.start));
            let written = line.and_then(|line| text.lines().nth(line - 1)).map_or("", str::trim);
            let place = line.map_or(String::new(), |line| {
                format!("line {line} (`{}`)", written.chars().filter(|c| !c.is_control()).take(60).collect::<String>())
            });
            InputError::new(
                source,
                in_plain_words(error.message().trim()),
                "Correct it; docs/scenarios.md lists every key, and `iontwin scenarios NAME` prints an example",
            )
            .at(place)
        };
        let (table, file) = (text.parse().map_err(at_its_line)?, toml::from_str(text).map_err(at_its_line)?);
        let (source, folder, written) = (source.into(), folder.into(), text.into());
        Ok(Self {
            source,
            folder,
            written,
            given: table,
            table: Table::new(),
            overrides: Vec::new(),
            file,
            kind: Kind::Design,
            real_lab: Lab::default(),
            given_waveform: None,
            is_only_a_lab: false,
            shelf: Shelf::default(),
            responses: FittedResponses::default(),
        })
    }

    /// Checks the values, and works out what follows from `table` and `file`.
    fn checked(mut self) -> Result<Self, InputError> {
        self.table = self.given.clone();
        if let Some(number) = self.file.drawn_lab {
            self.table.remove("drawn_lab");
            family::fill_in(&mut self.table, family::lab(number));
            let filled = self.table.clone().try_into().map_err(|error: toml::de::Error| {
                self.locate(Fault::new("drawn_lab", in_plain_words(error.message()), "Correct it"))
            })?;
            self.file = File { drawn_lab: Some(number), seed: self.file.seed, ..filled };
        }
        out_of_range(&Value::Table(self.table.clone()), scenario_schema(), "")
            .map_or(Ok(()), |fault| Err(self.locate(fault)))?;
        let no_kind = Fault::new(
            "kind",
            "the kind of experiment is not given",
            "Add `kind = \"ilc\"` or the like; `iontwin scenarios` lists examples",
        );
        self.kind =
            self.file.kind.or(self.is_only_a_lab.then_some(Kind::Design)).ok_or_else(|| self.locate(no_kind))?;
        let mut real = self.table.get("nominal").and_then(Value::as_table).cloned().unwrap_or_default();
        // A true filter that is given by its shape takes the place of a measured one.
        let has_a_true = |key: &str| self.table.get("truth").and_then(|truth| truth.get("filter")?.get(key)).is_some();
        if ["shape", "order", "corner_mhz"].into_iter().any(has_a_true) {
            real.get_mut("filter").and_then(Value::as_table_mut).and_then(|filter| filter.remove("response"));
        }
        let differences = self.table.get("truth").and_then(Value::as_table).into_iter().flatten();
        overlay(
            &mut real,
            differences.filter(|(key, _)| schema_of(scenario_schema(), &format!("nominal.{key}")).is_some()),
        );
        self.real_lab = real.try_into().map_err(|error: toml::de::Error| {
            self.locate(Fault::new("truth", in_plain_words(error.message()), "Correct it"))
        })?;
        crate::build::check_consistency(&self).map_err(|fault| self.locate(fault))?;
        Ok(self)
    }

    /// The same scenario with each dotted key set to its value, which is TOML or a bare word.
    pub fn with(&self, changes: &[(impl AsRef<str>, impl AsRef<str>)]) -> Result<Self, InputError> {
        let (mut changed, mut root) = (self.clone(), Value::Table(self.given.clone()));
        for (key, value) in changes.iter().map(|(key, value)| (key.as_ref(), value.as_ref())) {
            let mend = "docs/scenarios.md lists every key; a list's entries count from 0";
            let error = |cause: &str| InputError::new(format!("--set {key}={value}"), cause.trim(), mend);
            schema_of(scenario_schema(), key).ok_or_else(|| error("there is no such key"))?;
            let slot = key.split('.').try_fold(&mut root, |value, part| match value {
                Value::Table(table) if part.parse::<usize>().is_err() => {
                    Some(table.entry(part).or_insert(Table::new().into()))
                }
                Value::Array(items) => items.get_mut(part.parse::<usize>().ok()?),
                _ => None,
            });
            *slot.ok_or_else(|| error("the scenario has no such entry in its list"))? =
                value.parse().unwrap_or_else(|_| Value::from(value));
            changed.file =
                root.clone().try_into().map_err(|fault: toml::de::Error| error(&in_plain_words(fault.message())))?;
            changed.overrides.push((key.to_owned(), value.to_owned()));
        }
        if changes.iter().all(|(key, _)| key.as_ref() != "seed") {
            changed.file.seed = self.file.seed;
        }
        Self { given: root.as_table().cloned().unwrap_or_default(), ..changed }.checked()
    }

    /// The same scenario with `waveform` in place of its design. It must pass the same check as one from a file.
    pub fn with_waveform(self, waveform: Waveform) -> Result<Self, InputError> {
        Self { given_waveform: Some(Arc::new(waveform)), ..self }.checked()
    }

    pub(crate) fn is_given_a_waveform(&self) -> bool {
        self.given_waveform.is_some() || self.file.design.waveform.is_some()
    }

    /// The same scenario with another seed.
    pub fn with_seed(mut self, seed: u64) -> Self {
        self.file.seed = seed;
        self
    }

    /// The seed.
    pub fn seed(&self) -> u64 {
        self.file.seed
    }

    /// The built-in name, or the file's name without its extension.
    pub fn name(&self) -> &str {
        Path::new(&self.source).file_stem().and_then(|stem| stem.to_str()).unwrap_or(&self.source)
    }

    /// Its one-line description.
    pub fn description(&self) -> &str {
        &self.file.description
    }

    /// The scenario as TOML, with its overrides but without a changed seed.
    pub fn text(&self) -> String {
        if self.overrides.is_empty() && self.file.drawn_lab.is_none() {
            self.written.clone()
        } else {
            self.table.to_string()
        }
    }

    /// The shell command that runs this scenario.
    pub(crate) fn command(&self) -> String {
        let mut words =
            vec!["iontwin".into(), "run".into(), self.source.clone(), "--seed".into(), self.seed().to_string()];
        words.extend(self.overrides.iter().flat_map(|(key, value)| ["--set".into(), format!("{key}={value}")]));
        shlex::try_join(words.iter().map(String::as_str)).unwrap_or_else(|_| words.join(" "))
    }

    /// Whether `path` is the waveform file that the scenario plays.
    #[doc(hidden)]
    pub fn plays(&self, path: &Path) -> bool {
        let played = self.file.design.waveform.as_ref().and_then(|played| self.path_to(played).canonicalize().ok());
        played.is_some() && played == path.canonicalize().ok()
    }

    /// Whether each setting is chosen for what it will tell.
    pub(crate) fn is_adaptive(&self) -> bool {
        const GRID_KEYS: [&str; 5] = ["method", "pulse_us", "times", "detunings", "shots"];
        let scan = &self.file.scan;
        let is_asked_for = scan.precision_m_s.is_some() || scan.budget_s.is_some() || scan.budget_shots.is_some();
        let sets_a_grid =
            self.table.get("scan").is_some_and(|scan| GRID_KEYS.iter().any(|key| scan.get(key).is_some()));
        is_asked_for || (self.learns() && !sets_a_grid)
    }

    /// The scenario as its experimenter knows it: with no `[truth]`, so that its lab is the nominal one.
    pub(crate) fn without_its_truth(&self) -> Self {
        let mut believed = Self { real_lab: self.file.nominal.clone(), ..self.clone() };
        believed.file.truth = Default::default();
        believed.file.drawn_lab = None;
        believed.table.remove("truth");
        believed.given = believed.table.clone();
        believed
    }

    pub(crate) fn is_overridden(&self, key: &str) -> bool {
        self.overrides.iter().any(|(set, _)| set == key)
    }

    pub(crate) fn path_to(&self, relative: &str) -> PathBuf {
        self.folder.join(relative)
    }

    /// Points a fault at its line. A key of the simulated lab may be written under `nominal`.
    pub(crate) fn locate(&self, fault: Fault) -> InputError {
        let Fault { key, cause, mend } = fault;
        if let Some((key, value)) =
            self.overrides.iter().rfind(|(set, _)| key == *set || key.starts_with(&format!("{set}.")))
        {
            return InputError::new(format!("--set {key}={value}"), cause, mend);
        }
        let inherited = key.replacen("truth.", "nominal.", 1);
        let (key, line) = match (line_of(&self.written, &key), line_of(&self.written, &inherited)) {
            (None | Some((_, false)), Some((line, true))) => (inherited, Some(line)),
            (found, _) => (key, found.map(|found| found.0)),
        };
        InputError::new(&self.source, cause, mend)
            .at(line.map_or(format!("key `{key}`"), |line| format!("line {line}, key `{key}`")))
    }
}

fn overlay<'a>(base: &mut Table, changes: impl Iterator<Item = (&'a String, &'a Value)>) {
    for (key, change) in changes {
        match (base.get_mut(key), change) {
            (Some(Value::Table(inner)), Value::Table(changes)) => overlay(inner, changes.iter()),
            _ => drop(base.insert(key.clone(), change.clone())),
        }
    }
}
