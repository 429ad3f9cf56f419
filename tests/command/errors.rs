//! Bad input exits with 2, and says where, why and what to do.

use crate::Desk;

#[test]
fn each_kind_of_bad_input_has_its_message() {
    let desk = Desk::new();
    desk.write("typo.toml", "kind = \"tomography\"\n\n[tomography]\nshot = 5\n");
    desk.write("range.toml", "kind = \"tomography\"\n[nominal.beam]\nwaist_um = -30\n");
    desk.write("counts.csv", "time_us,shots,count0\n1,10,4\n2,10,11\n");
    desk.write("unit.csv", "time,shots,count0\n1,10,4\n");
    desk.write("wave.csv", "time_us,a\n0,1\n0.2,2\n");
    let commands = [
        "run nothing",
        "run typo.toml",
        "run range.toml",
        "run transport-ilc --set scan.shots=-1",
        "run transport-ilc --backend rpc://127.0.0.1/lab",
        "design amplitude-damping --out a",
        "design long-transport --out a --set design.min_depth_ev=5",
        "fit hamiltonian counts.csv",
        "fit lindblad unit.csv",
        "fit pulse counts.csv --column speed=time_us",
        "fit wavefront counts.csv counts.csv --waist-um 0",
        "validate transport-ilc --runs 2 --sweep scan.shots=10,0",
        "validate transport-ilc --runs 2 --shard 3/2",
        "scenarios nothing",
    ];
    let transcript = commands.map(|arguments| {
        let ran = desk.run(arguments);
        assert_eq!((ran.code, ran.out.as_str()), (2, ""), "{arguments}");
        // The marks before a message depend on whether the terminal has Unicode.
        format!("$ iontwin {arguments}\n{}", ran.err.replace("  × ", "  x ").replace('│', "|"))
    });
    insta::assert_snapshot!(transcript.join("\n"));
    let misfit = desk.run("design long-transport --out a --waveform wave.csv");
    assert!(misfit.code == 2 && misfit.err.contains("wave.csv") && misfit.err.contains("1 channels"), "{}", misfit.err);
}
