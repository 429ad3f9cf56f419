//! Gates must be able to fail, and campaigns must add up.

use crate::scenario;
use iontwin_estimators::{BuiltIn, Estimator, EstimatorError, HamiltonianFit};
use iontwin_lab::Measurements;
use iontwin_scenarios::{Baseline, Campaign, Check, Scenario, check, check_against, merge};

/// Our estimator, with a fault put in.
struct Faulty(fn(&mut HamiltonianFit));

impl Estimator for Faulty {
    fn hamiltonian(&self, measurements: &Measurements) -> Result<HamiltonianFit, EstimatorError> {
        let mut fit = BuiltIn.hamiltonian(measurements)?;
        self.0(&mut fit);
        Ok(fit)
    }
}

#[track_caller]
fn check_fails(check: Check, gate: &str) {
    assert!(
        !check.passed && check.gates.iter().any(|found| found.metric == gate && !found.passed),
        "{:?}",
        check.gates
    );
}

fn one_scan(overrides: &[&str]) -> Scenario {
    scenario("hamiltonian-scan", &[&["campaign.gates=[]"], overrides].concat())
}

#[test]
fn a_flipped_doppler_sign_and_an_ignored_wavefront_are_caught() {
    assert!(check(&one_scan(&[]), &Faulty(|_| ())).unwrap().passed);
    check_fails(
        check(&one_scan(&[]), &Faulty(|fit| fit.curves.resonance_mhz.iter_mut().for_each(|mhz| *mhz = -*mhz))).unwrap(),
        "resonance_error_mhz",
    );
    check_fails(
        check(
            &one_scan(&[
                "nominal.beam.angle_deg=45",
                "truth.beam.angle_deg=135",
                "scan.detuning_range_mhz=[-3.3, -2.1]",
            ]),
            &BuiltIn,
        )
        .unwrap(),
        "velocity_pull_rms",
    );
    check_fails(check(&one_scan(&["scan.doppler_model=plane-wave"]), &BuiltIn).unwrap(), "velocity_pull_rms");
    check_fails(
        check(&scenario("ideal-transport-ilc", &["scan.doppler_model=plane-wave", "campaign.gates=[]"]), &BuiltIn)
            .unwrap(),
        "rms_after_5_m_s",
    );
}

#[test]
fn halved_error_bars_are_caught() {
    let halved = Faulty(|fit| fit.curves.resonance_err_mhz.iter_mut().for_each(|err| *err /= 2.0));
    check_fails(check(&scenario("hamiltonian-scan", &["campaign.runs=10"]), &halved).unwrap(), "campaign: coverage_68");
}

#[test]
fn a_baseline_passes_other_seeds_and_catches_a_loss_of_precision() {
    let gated = |overrides: &[&str]| {
        scenario(
            "depolarisation",
            &[&["campaign.gates=[]", "gates=[{metric = 'frobenius_error_per_us', max = 1}]"], overrides].concat(),
        )
    };
    let baseline = Baseline::of(&[check_against(&gated(&[]), &BuiltIn, true, None).unwrap()]).unwrap();
    let compare = |overrides: &[&str]| check_against(&gated(overrides), &BuiltIn, false, Some(&baseline)).unwrap();
    assert!(compare(&["seed=5000"]).passed && compare(&["tomography.shots=2000"]).passed);
    check_fails(compare(&["tomography.shots=350"]), "baseline: mean.frobenius_error_per_us");
}

#[test]
fn shards_merge_into_exactly_the_whole_and_bad_sets_are_refused() {
    let (folder, lab) = (
        tempfile::tempdir().unwrap(),
        scenario(
            "random-lindbladian",
            &[
                "campaign.vary=[{key = 'tomography.shots', range = [50, 900]}]",
                "gates=[{metric = 'pull_rms', max = 1.2}]",
            ],
        ),
    );
    let shard = |name: &str, lab: &Scenario, shard| {
        let (path, mut campaign) = (folder.path().join(name), Campaign::new(70));
        (campaign.shard, campaign.out) = (shard, Some(path.as_path()));
        campaign.run(lab).unwrap();
        path
    };
    let [a, b, c] = [0, 1, 2].map(|index| shard(&index.to_string(), &lab, (index, 3)));
    let whole = Campaign::new(70).run(&lab).unwrap();
    assert!(whole.failed_runs.len() > 3 && whole.failed_runs[0].command.contains("tomography.shots="));
    assert_eq!(merge(&[c.clone(), a.clone(), b.clone()], None).unwrap(), whole);

    let foreign = shard("foreign", &lab.clone().with_seed(2), (2, 3));
    for (shards, cause) in [
        (vec![a.clone(), c.clone()], "2/3 is missing"),
        (vec![a.clone(), b.clone(), b.clone(), c.clone()], "doubled"),
        (vec![a.clone(), b.clone(), foreign], "foreign"),
    ] {
        assert!(merge(&shards, None).unwrap_err().cause.contains(cause));
    }
    let runs = std::fs::read_to_string(c.join("runs.jsonl")).unwrap();
    std::fs::write(c.join("runs.jsonl"), runs.lines().take(9).collect::<Vec<_>>().join("\n")).unwrap();
    assert!(merge(&[a, b, c], None).unwrap_err().cause.contains("ends early"));
}
