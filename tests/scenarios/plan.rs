//! `forebay plan`, against the simulator and against the running router.

use serde_json::Value;

use crate::harness::*;

fn json(arguments: &str) -> Value {
    serde_json::from_str(&output_of(&mut forebay(&format!("{arguments} --json"))).unwrap()).unwrap()
}

#[track_caller]
fn assert_near(found: &Value, expected: f64, tolerance: f64, case: &str) {
    assert!((found.as_f64().unwrap() - expected).abs() <= tolerance, "{case}: {found}, not {expected}");
}

#[test]
fn the_commands_give_the_reference_figures() {
    let paper = "plan size --catalog 5e8 --size 10MB --bitrate 500kbps --ssd 10TB --paper-geometry --sov 1GB";
    for (command, figure, expected) in [
        ("plan hit --catalog 1e4 --zipf 0.8 --cache 1000", "/lru", 0.4367),
        ("plan hit --catalog 10GB --zipf 0.8 --cache 1GB", "/ideal", 0.5706),
        ("plan hit --prices 0,1,10", "/policies/coa/cost_fraction", 0.3545),
        ("plan cost --gamma 0.1", "/saving", 0.301),
        ("plan cost --gamma 0.13", "/hit_ratio", 0.402),
        ("plan cost --traffic 2Gbps --catalog 1PB --bandwidth-price $2", "/gamma", 0.1333),
        (paper, "/byte_hit_ratio", 0.625),
        (paper, "/sov_hit_ratio", 0.4967),
        (paper, "/ideal_sov_hit_ratio", 0.5867),
    ] {
        assert_near(json(command).pointer(figure).unwrap(), expected, 0.002, command);
    }
}

#[test]
fn each_model_is_within_a_point_of_the_simulator() {
    let (usual, policies) =
        ("--catalog 2e4 --cache 400 --psi 0.1", ["lce", "second-hit", "uniform", "maxhit"]);
    for case in ["--zipf 0.8", "--zipf 1.2", "--zipf 1 --lifetime 3e3", "--zipf 0.8 --lifetime 1e5"] {
        let planned = json(&format!("plan hit {usual} {case}"));
        let simulated = json(&format!(
            "sim {usual} {case} --prices 1 --policy {} --runs 1 --requests 5e5",
            policies.join(",")
        ));
        for (model, policy) in ["lru", "second-hit", "uniform", "ideal"].into_iter().zip(policies) {
            assert_near(
                &planned[model],
                simulated[policy]["hit_ratio"].as_f64().unwrap(),
                0.01,
                &format!("{case} {model}"),
            );
        }
    }
    let priced = format!("{usual} --zipf 0.6 --prices 0,1,10 --policy coa,mincost");
    let (planned, simulated) =
        (json(&format!("plan hit {priced}")), json(&format!("sim {priced} --runs 10 --requests 2e5")));
    for policy in ["coa", "mincost"] {
        assert_near(&planned[policy], simulated[policy]["hit_ratio"].as_f64().unwrap(), 0.01, policy);
    }
    let planned = json("plan hit --catalog 2e4 --cache 400 --parent 400");
    let simulated =
        json("sim --catalog 2e4 --cache 8400 --topology tree:20,2 --policy lce --runs 1 --requests 5e5");
    let together = &planned["policies"]["lru"]["with_parent"]["hit_ratio"];
    assert_near(together, simulated["lce"]["hit_ratio"].as_f64().unwrap(), 0.01, "two levels");
}

#[test]
fn a_mix_of_sizes_and_its_trace_agree_with_a_replay() {
    use rand::{RngExt, SeedableRng};
    let (mut random, ranks) =
        (rand::rngs::SmallRng::seed_from_u64(1), rand_distr::Zipf::new(5e4, 0.8).unwrap());
    // Half of the bytes are in objects that are ten times as large.
    let line = |_| match random.random_ratio(1, 11) {
        true => format!("/large/{};10000\r\n", random.sample(ranks)),
        false => format!("/small/{};1000\r\n", random.sample(ranks)),
    };
    let directory = scratch();
    let file = directory.path().join("trace.csv");
    std::fs::write(&file, (0..400_000).map(line).collect::<String>()).unwrap();
    let trace = format!("--trace {} --cache 20MB", file.display());
    let replay = json(&format!("sim {trace} --policy lce --runs 1"));
    for source in [&*trace, "--class large:1:5e4:10KB --class small:1:5e4:1KB --cache 20MB"] {
        for figure in ["hit_ratio", "byte_hit_ratio"] {
            let planned = json(&format!("plan hit {source}"));
            assert_near(
                &planned["policies"]["lru"][figure],
                replay["lce"][figure].as_f64().unwrap(),
                0.01,
                source,
            );
        }
    }
}

#[test]
fn the_router_runs_on_the_settings_that_a_plan_writes_and_serves_what_it_predicts() {
    let (_origin, address) = synthetic_origin("--catalog 4000 --size 256KiB");
    let (directory, demand) = (scratch(), "--catalog 4000 --size 256KiB --zipf 0.9 --abandon 0 --viewers 16");
    let choice = format!(
        "--ssd 128MiB --policy lru --origin http://{address} --store-dir . --write planned.toml --dwpd 1000"
    );
    let plan = |flags: &str| {
        output_of(forebay(&format!("plan size {demand} --json {flags}")).current_dir(&directory))
    };
    let [planned, read_back] = [&*choice, "--config planned.toml"]
        .map(|it| serde_json::from_str::<Value>(&plan(it).unwrap()).unwrap());
    assert!(["ram_bytes", "swap_bytes", "byte_hit_ratio"].iter().all(|key| planned[key] == read_back[key]));
    assert!(plan(&choice).unwrap_err().contains("--write: cannot create"));

    let settings = std::fs::read_to_string(directory.path().join("planned.toml")).unwrap();
    let edge = Edge::start_as(directory, settings, &mut Edge::command());
    assert_eq!(planned["swap_bytes"], edge.metrics().count("ram_limit_bytes swap"));
    let mut seeds = 1..;
    let mut serve = |bytes: u64| {
        while edge.metrics().count("served_bytes_total") < bytes {
            let flags = format!(
                "--catalog 4000 --zipf 0.9 --connections 1 --duration 1s --seed {}",
                seeds.next().unwrap()
            );
            assert!(load(edge.address, &flags).1);
        }
        ["served_bytes_total", "upstream_bytes_total"].map(|it| edge.metrics().sum(it))
    };
    let before = serve(1000 * MIB);
    let after = serve(before[0] as u64 + 2500 * MIB);
    assert_near(
        &planned["byte_hit_ratio"],
        1.0 - (after[1] - before[1]) / (after[0] - before[0]),
        0.03,
        "the router",
    );
}

#[test]
fn impossible_input_is_named() {
    for (arguments, expected) in [
        ("hit --cache 1KB", "--cache: expected room for at least one object of 1MB, found 1KB"),
        ("hit --zipf 0.8:1e5,1:1e3,2", "rising ranks"),
        ("hit --lifetime 2days", "--lifetime: a time needs --traffic"),
        ("hit --prices 1,2 --split 1", "--split: expected a share for each of the 2 prices"),
        ("hit --class vod:0:1e4:1GB", "expected a share above 0"),
        ("hit --class a:25%:1e4:1GB:0.6:100,0.8,b:75:1e4:1GB", "expected shares on one scale"),
        ("size --hit 120%", "\"120%\""),
        ("size --ssd 900TB", "900 TB takes 235 drives of 3.84 TB"),
        ("size --catalog 1MB", "--catalog: expected from 1 to 1e15 objects"),
        ("cost --traffic 2GB", "expected bits per second"),
        ("cost --memory-price 0", "expected a price above 0"),
        ("cost --group 4", "--group: expected at most the 1 of --sites, found 4"),
    ] {
        let said = output_of(&mut forebay(&format!("plan {arguments}"))).unwrap_err();
        assert!(said.contains(expected), "{arguments}: {said}");
    }
}

#[test]
fn each_report_leads_with_its_answer_and_can_be_drawn() {
    let directory = scratch();
    for (command, start) in [
        ("hit --cache 1GB", "A cache of 1 GB serves 50.6% of the requests under lru.\n"),
        ("size --ssd 5TB", "For 1,000 viewers at 5 Mb/s: "),
        ("size --viewers 1 --catalog 1e8 --zipf 0.5", "For 1 viewer at"),
        ("cost --gamma 0.1", "The cheapest cache holds 0.7"),
    ] {
        let said =
            output_of(forebay(&format!("plan {command} --svg plot.svg")).current_dir(&directory)).unwrap();
        assert!(said.starts_with(start), "{said}");
        let plot = std::fs::read_to_string(directory.path().join("plot.svg")).unwrap();
        assert!(plot.contains("Byte hit ratio") && plot.contains("lru") && !plot.contains("NaN"));
    }
}

#[test]
fn a_plan_says_which_limit_it_has_met() {
    let directory = scratch();
    std::fs::write(
        directory.path().join("edge.toml"),
        "disk = [{ path = 'a', size = '10TB', writes_per_day = 0.1 }]",
    )
    .unwrap();
    for (arguments, expected) in [
        ("--viewers 50 --catalog 1e8 --zipf 0.5", "An SSD does not pay"),
        ("--viewers 1e5 --catalog 1e7", "One router takes no more drives"),
        ("--config edge.toml", "The index reaches only 3."),
        ("--config edge.toml", "The write budget will decline"),
        ("--config edge.toml --viewers 4e4", "more than --drive-speed allows"),
    ] {
        let said = output_of(forebay(&format!("plan size {arguments}")).current_dir(&directory)).unwrap();
        assert!(said.contains(expected), "{said}");
    }
    let [steady, changing] =
        ["", "--lifetime 7days"].map(|it| json(&format!("plan size --catalog 1e4 --ssd 2TB {it}")));
    assert!(
        steady["byte_hit_ratio"].as_f64() > Some(0.9999) && changing["byte_hit_ratio"].as_f64() < Some(0.999)
    );
}
