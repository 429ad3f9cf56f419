//! The speed of the product's own paths. `benches/peers.py` runs some of these beside NumPy, SciPy and cvxpy.

use criterion::{Criterion, criterion_group, criterion_main};
use iontwin::{Apparatus, ChannelLimits, Request, Trajectory, WellPlan, design};
use iontwin::{
    HamiltonianOptions, Limits, Measurements, Outcome, Row, Scenario, Setting, fit_hamiltonian, fit_lindblad,
};
use iontwin_estimators::ScanPredictor;
use std::f64::consts::TAU;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// Where the problems and our answers are left, for the peers.
fn exchange(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

fn simulate(name: &str, overrides: &[(&str, &str)]) -> Measurements {
    Scenario::load(name).unwrap().with(overrides).unwrap().simulate().unwrap().remove(0)
}

fn one_thread() -> rayon::ThreadPool {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap()
}

/// The time of some `runs` of the `work`, without that of waking the `pool` for each.
fn timed_in<T>(pool: &rayon::ThreadPool, runs: u64, work: impl Fn() -> T + Sync) -> Duration {
    pool.install(|| {
        let start = Instant::now();
        (0..runs).for_each(|_| drop(std::hint::black_box(work())));
        start.elapsed()
    })
}

fn forward(criterion: &mut Criterion) {
    let settings: Vec<_> = (0..201 * 201)
        .map(|i| Setting::new(f64::from(i % 201) * 0.5, TAU * (1.95 + f64::from(i / 201) * 0.0075), 1))
        .collect();
    let (rabi, resonance) =
        (|t: f64| TAU * 0.2 * (-((t - 50.0) / 19.0).powi(2)).exp(), |t: f64| TAU * (2.7 + 0.1 * (t / 9.0).sin()));
    let predictor = ScanPredictor::new(&settings, [&rabi, &resonance], 100, 8e-7).unwrap();
    let rows = settings
        .iter()
        .zip(predictor.predict().unwrap())
        .map(|(&setting, population)| Row { setting, outcome: Outcome::Count(population) });
    iontwin::write_measurements(&exchange("forward.csv"), &Measurements::new(rows.collect()).unwrap()).unwrap();
    let pool = one_thread();
    criterion
        .bench_function("forward", |bencher| bencher.iter_custom(|runs| timed_in(&pool, runs, || predictor.predict())));
}

fn hamiltonian(criterion: &mut Criterion) {
    let scan = |times, detunings| {
        simulate(
            "hamiltonian-scan",
            &[("scan.times", times), ("scan.detunings", detunings), ("scan.detuning_range_mhz", "[-3.45, -1.95]")],
        )
    };
    let mut options = HamiltonianOptions::default();
    for (name, scan) in
        [("fit-101x101", scan("101", "101")), ("fit-201x201", scan("201", "201")), ("fit-320x320", scan("320", "320"))]
    {
        criterion.bench_function(name, |bencher| bencher.iter(|| fit_hamiltonian(&scan, &options)));
    }
    let scan = scan("101", "101");
    options.bootstrap = 200;
    criterion.bench_function("bootstrap-200", |bencher| bencher.iter(|| fit_hamiltonian(&scan, &options)));
}

/// Scans of 10 000 rows from a lab with faults, and fits of that size that fail.
fn hard_fits(criterion: &mut Criterion) {
    let rough = |change| simulate("rough-scan", &[("scan.times", "101"), ("scan.detunings", "99"), change]);
    let scans = [
        ("rough", rough(("scan.shots", "100"))),
        ("rough-10-shots", rough(("scan.shots", "10"))),
        ("rough-hot", rough(("truth.faults.thermal_quanta", "30"))),
    ];
    for (name, scan) in &scans {
        criterion.bench_function(name, |bencher| bencher.iter(|| fit_hamiltonian(scan, &Default::default())));
    }
    // Each third row gets another's counts.
    let rows = scans[0].1.rows();
    let mixed = |(index, row): (usize, &Row)| {
        let source = if index % 3 == 0 { index * 7919 % rows.len() } else { index };
        Row { outcome: rows[source].outcome, ..*row }
    };
    let tables = [Measurements::new(rows.iter().enumerate().map(mixed).collect()).unwrap()];
    let table = &tables[0];
    criterion
        .bench_function("failing-hamiltonian", |bencher| bencher.iter(|| fit_hamiltonian(table, &Default::default())))
        .bench_function("failing-rabi", |bencher| bencher.iter(|| iontwin::fit_rabi(&tables, &Default::default())))
        .bench_function("failing-pulse", |bencher| bencher.iter(|| iontwin::fit_pulse(table, &Default::default())))
        .bench_function("failing-lindblad", |bencher| bencher.iter(|| fit_lindblad(table, &Default::default())));
}

/// Windows of 4 to 24 µs, none of which shares its start or its detuning with another.
fn windows(criterion: &mut Criterion) {
    let setting = |i: u32| {
        let [along, length, across] =
            [0.819_172_513, 0.671_043_607, 0.549_700_478].map(|step| (f64::from(i) * step).fract());
        let start = 10.0 + 56.0 * along;
        Setting::new(start + 4.0 + 20.0 * length, TAU * (-3.3 + 1.2 * across), 10).starting_at(start)
    };
    let mut lab = Scenario::load("hamiltonian-scan").unwrap().twin().unwrap();
    let scan = lab.measure(&(0..10_000).map(setting).collect::<Vec<_>>()).unwrap();
    assert!(fit_hamiltonian(&scan, &Default::default()).assessment.is_ok());
    criterion
        .bench_function("fit-10000-windows", |bencher| bencher.iter(|| fit_hamiltonian(&scan, &Default::default())));
}

fn lindblad(criterion: &mut Criterion) {
    let pool = one_thread();
    for name in ["random-lindbladian", "amplitude-damping"] {
        let table = simulate(name, &[] as &[(&str, &str)]);
        iontwin::write_measurements(&exchange(&format!("{name}.csv")), &table).unwrap();
        iontwin_scenarios::write_json(&exchange(&format!("{name}.json")), &fit_lindblad(&table, &Default::default()))
            .unwrap();
        criterion.bench_function(&format!("lindblad-{name}"), |bencher| {
            bencher.iter_custom(|runs| timed_in(&pool, runs, || fit_lindblad(&table, &Default::default())))
        });
    }
}

/// The `long-transport` job; the same where the voltage limit binds; and with ten times the samples.
fn designs(criterion: &mut Criterion) {
    for (name, samples, most_volts) in
        [("design", 1000, 9.0), ("design-limited", 1000, 5.0), ("design-10000", 10_000, 9.0)]
    {
        let course = Trajectory::ConstantSpeed { ramp: 20.0 / (0.2 * f64::from(samples - 1)) };
        let request =
            Request::new(vec![WellPlan::new(course.positions(-500.0, 500.0, samples as usize), TAU * 1.6)], 15);
        let limits =
            Limits::new(vec![ChannelLimits { min_v: -most_volts, max_v: most_volts, max_slew_v_per_us: 4.0 }; 15], 0.2);
        let apparatus = Apparatus::eth();
        let solved = design(&apparatus, &limits, &request).unwrap();
        iontwin_scenarios::write_json(
            &exchange(&format!("{name}.json")),
            &(&request.wells[0].position, solved.checked.ideal()),
        )
        .unwrap();
        criterion.bench_function(name, |bencher| bencher.iter(|| design(&apparatus, &limits, &request)));
    }
}

/// The waveform of `transport-ilc`, with its filters inverted.
fn precompensation(criterion: &mut Criterion) {
    let path = Trajectory::ConstantSpeed { ramp: 0.065 }.positions(-200.0, 200.0, 766);
    let mut request = Request::new(vec![WellPlan::new(path, TAU * 1.6)], 15);
    request.precompensate = true;
    let limits = Limits::new(vec![ChannelLimits { min_v: -9.0, max_v: 9.0, max_slew_v_per_us: 4.0 }; 15], 0.2);
    let apparatus = Apparatus::eth();
    criterion.bench_function("design-precompensated", |bencher| {
        bencher.iter(|| design(&apparatus, &limits, &request).unwrap())
    });
}

/// A five-wire surface trap with this many `pairs` of segments 80 µm wide, and a move over all but its last three.
fn surface_trap(pairs: u32, samples: u32) -> Scenario {
    let strip =
        |x: [f64; 2], y: [f64; 2]| format!("[[{0}, {2}], [{1}, {2}], [{1}, {3}], [{0}, {3}]]", x[0], x[1], y[0], y[1]);
    let (half, rails) = (40.0 * f64::from(pairs), [-5000.0, 5000.0]);
    let mut layout = format!("RF = [{}, {}]\n", strip(rails, [35.0, 140.0]), strip(rails, [-140.0, -35.0]));
    for (side, [inner, outer]) in [("T", [[0.0, 35.0], [140.0, 1200.0]]), ("B", [[-35.0, 0.0], [-1200.0, -140.0]])] {
        layout += &format!("{side} = [{}]\n", strip(rails, inner));
        for pair in 0..pairs {
            let left = 80.0 * f64::from(pair) - half;
            layout += &format!("{side}{pair} = [{}]\n", strip([left, left + 80.0], outer));
        }
    }
    let reach = half - 120.0;
    let text = format!(
        "kind = 'design'\ndesign.samples = {samples}\n\
         design.wells = [{{ trajectory = 'sine-squared', from_um = -{reach}, to_um = {reach}, frequency_mhz = 1.0 }}]\n\
         [nominal.trap]\naxis = 'x'\nrf_amplitude_v = 85\nrf_frequency_mhz = 60\n[nominal.trap.layout]\n{layout}"
    );
    Scenario::parse("surface", &text).unwrap()
}

/// Each design is checked, played in the twin and given its shims.
fn in_space(criterion: &mut Criterion) {
    for (name, scenario) in [("surface-12x1000", surface_trap(5, 1000)), ("surface-100x2500", surface_trap(49, 2500))] {
        criterion.bench_function(name, |bencher| bencher.iter(|| scenario.design().unwrap()));
    }
    let scenario = surface_trap(5, 1000);
    let run = scenario.design().unwrap();
    let rows = (0..50).map(|row| run.waveform.as_ref().unwrap().row(20 * row)).collect();
    let voltages = iontwin::NamedVoltages { names: run.result.channel_names, rows, ..Default::default() };
    let mut options = iontwin::ModesOptions::default();
    options.ions = vec!["2*40Ca+".into()];
    criterion.bench_function("modes-2x50", |bencher| bencher.iter(|| scenario.modes(&voltages, &options).unwrap()));
}

/// Designed, checked and flown in three dimensions, with each split's window of stray field.
fn sequence(criterion: &mut Criterion) {
    let scenario = Scenario::load("split-and-merge").unwrap();
    criterion.bench_function("split-and-merge", |bencher| bencher.iter(|| scenario.design().unwrap()));
}

/// 10 000 samples on 32 channels of a Fastino: all of an export, and only its codes and files.
fn export(criterion: &mut Criterion) {
    let text = format!(
        "kind = 'design'\nnominal.trap.widths_um = {:?}\nnominal.awg = {{ device = 'fastino', sample_period_us = 0.392 }}\n\
         design = {{ samples = 10000, wells = [{{ from_um = -2000, to_um = 2000, ramp_us = 100 }}] }}",
        [200; 32]
    );
    let scenario = Scenario::parse("export", &text).unwrap();
    let (export, dac) = (scenario.export().unwrap(), scenario.dac().unwrap());
    criterion.bench_function("export-checked", |bencher| bencher.iter(|| scenario.export().unwrap()));
    criterion.bench_function("export-written", |bencher| {
        bencher.iter(|| (dac.codes(&export.there.waveform).unwrap(), export.write(&exchange("export")).unwrap()))
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(2));
    targets = forward, hamiltonian, hard_fits, windows, lindblad, designs, precompensation, in_space, sequence, export
}
criterion_main!(benches);
