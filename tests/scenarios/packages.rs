//! The Debian package, and the settings that the project shows.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

const TOP: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_package_has_its_parts_and_serves_as_a_user_without_privileges() {
    // The build directory may be closed to that user.
    let directory = tempfile::tempdir_in("/var/tmp").unwrap();
    let package = output_of(
        Command::new(format!("{TOP}/tools/package")).arg(env!("CARGO_BIN_EXE_forebay")).arg(directory.path()),
    )
    .unwrap();
    output_of(Command::new("dpkg-deb").args(["--extract", package.trim(), "root"]).current_dir(&directory))
        .unwrap();
    let root = directory.path().join("root");
    for part in [
        "etc/forebay/forebay.toml",
        "usr/share/man/man1/forebay-plan-size.1.gz",
        "usr/share/zsh/vendor-completions/_forebay",
    ] {
        assert!(root.join(part).metadata().unwrap().len() > 500, "{part}");
    }
    let complete = "source usr/share/bash-completion/completions/forebay; COMP_WORDS=(forebay rel); COMP_CWORD=1; \
        _forebay forebay rel forebay; echo $COMPREPLY";
    assert_eq!(
        output_of(Command::new("bash").args(["-c", complete]).current_dir(&root)).unwrap(),
        "reload\n"
    );

    let unit = std::fs::read_to_string(root.join("lib/systemd/system/forebay.service")).unwrap();
    let moved = directory.path().join("forebay.service");
    std::fs::write(&moved, unit.replace("=/usr/bin/", &format!("={}/usr/bin/", root.display()))).unwrap();
    let analysis = Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(moved).output().unwrap();
    assert!(
        analysis.status.success() && !String::from_utf8_lossy(&analysis.stderr).contains("forebay"),
        "{analysis:?}"
    );

    std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
    let (origin, mut command) = (Origin::of_videos(MIB), Command::new(root.join("usr/bin/forebay")));
    if rustix::process::geteuid().is_root() {
        command.uid(65534).gid(65534);
    }
    let settings = format!("{}\nlink = [{{ url = 'http://{}' }}]", Edge::SMALL, origin.address);
    Edge::start_as(directory, settings, command.args(Edge::command().get_args())).play("/a", MIB);
}

#[test]
fn the_pod_is_given_more_memory_than_its_settings_may_take() {
    let manifest = std::fs::read_to_string(format!("{TOP}/deploy/kubernetes/forebay.yaml")).unwrap();
    let number_after = |text: &str, words: &str| -> u64 {
        text.split_once(words)
            .unwrap()
            .1
            .split(|it: char| !it.is_ascii_digit())
            .next()
            .unwrap()
            .parse()
            .unwrap()
    };
    let ram_gib = number_after(&manifest, "[ram]\n    size = \"");
    let report = output_of(&mut forebay(&format!("check --ram {ram_gib}GiB --workers 64"))).unwrap();
    let sockets_mib = 10_000 * 160 * KIB / MIB;
    for key in ["requests: {cpu: \"2\", memory: ", "limits: {memory: "] {
        assert!(
            number_after(&manifest, key) << 10 >= number_after(&report, "at most ") + sockets_mib,
            "{key}"
        );
    }
}

#[test]
fn every_sample_passes_the_check() {
    let read = |file: &Path| std::fs::read_to_string(Path::new(TOP).join(file)).unwrap();
    let files = |directory: &str| {
        std::fs::read_dir(format!("{TOP}/{directory}")).unwrap().map(|it| it.unwrap().path())
    };
    let mut samples: Vec<_> = files("config").map(|file| read(&file)).collect();
    for page in files("docs").filter(|it| it.extension().unwrap() == "md").chain(["README.md".into()]) {
        samples.extend(
            read(&page).split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()),
        );
    }
    let manifest = read(Path::new("deploy/kubernetes/forebay.yaml"));
    let in_manifest = manifest.split("forebay.toml: |\n").nth(1).unwrap().split("---").next().unwrap();
    samples.push(
        in_manifest.replace("[network]", "[network]\nsecret = '0123456789abcdef'").replace("900GiB", "1GiB"),
    );
    assert!(samples.len() > 10);

    let directory = scratch();
    certify(directory.path(), &["cdn.example"]);
    let [key, chain] = ["key", "pem"].map(|kind| read(&directory.path().join(format!("cdn.example.{kind}"))));
    std::fs::write(directory.path().join("cdn.example.pem"), key + &chain).unwrap();
    for sample in samples {
        // A sample without a section is a route's keys, and one without a link needs some.
        let route = if sample.lines().any(|line| line.starts_with('[')) { "" } else { "[[route]]\n" };
        let link = if sample.contains("[[link]]") { "" } else { "\n[[link]]\nurl = 'http://origin.example'" };
        let sample = format!("{route}{sample}{link}");
        // The files that a sample names are put in a directory of the test's own.
        let moved =
            sample.replace("/etc/forebay/", "").replace("/var/cache/forebay/", "").replace("/mnt/", "mnt/");
        std::fs::write(directory.path().join("sample.toml"), moved).unwrap();
        let outcome = output_of(forebay("check --quiet --config sample.toml").current_dir(&directory));
        assert_eq!(outcome, Ok(String::new()), "{sample}");
    }
}
