//! Writes `docs/metrics.md` and `docs/reasons.md` from the declarations.

use std::collections::BTreeMap;

use super::{Label, Metrics, Reason};

const HEADER: &str = "# Metrics

<!-- `UPDATE_DOCS=1 tools/test --lib reference` writes this file from src/metrics. -->

Each name starts with `forebay_`, and each series is there from the start. A router without links, routes, disks or
certificates has one idle series labelled `none`. The usual `process_*` metrics are there too. [Operating](operating.md#watching-it)
has queries, and [Reasons](reasons.md) the values of `reason`.

| Metric | Type | Labels | Meaning |
|---|---|---|---|
";

/// Labels whose values come from the settings or the build, or have a table of their own.
const OPEN_LABELS: [&str; 6] = ["link", "disk", "route", "certificate", "version", "reason"];

fn reference() -> String {
    let metrics = Metrics::new(&[]).unwrap();
    for engine in ["io_uring", "pread"] {
        metrics.io_engine.with_label_values(&[engine]).set(0);
    }
    let mut text = HEADER.to_owned();
    for family in metrics.registry.gather() {
        let Some(name) = family.name().strip_prefix("forebay_") else { continue };
        let mut labels = BTreeMap::<_, Vec<_>>::new();
        for label in family.get_metric().iter().flat_map(|series| series.get_label()) {
            let values = labels.entry(label.name()).or_default();
            let value = format!("`{}`", label.value());
            if !values.contains(&value) && !OPEN_LABELS.contains(&label.name()) {
                values.push(value);
            }
        }
        let labels = labels
            .iter()
            .map(|(key, values)| format!("`{key}`: {}", values.join(", ")).trim_end_matches(": ").to_owned());
        let kind = format!("{:?}", family.get_field_type()).to_lowercase();
        text += &format!(
            "| `{name}` | {kind} | {} | {} |\n",
            labels.collect::<Vec<_>>().join("; "),
            family.help()
        );
    }
    text
}

const REASONS_HEADER: &str = "# Reasons

<!-- `UPDATE_DOCS=1 tools/test --lib reference` writes this file from src/metrics. -->

Every request that is not a hit has one of these reasons. The access log, `forebay tail`, `forebay inspect` and
`forebay_reasons_total` all use them. A response that is cut off counts again, with the reason for that.
[Troubleshooting](troubleshooting.md) starts from the symptom.

| Reason | Meaning | What to do |
|---|---|---|
";

fn reasons() -> String {
    let row =
        |reason: &Reason| format!("| `{}` | {} | {} |\n", reason.name(), reason.meaning(), reason.remedy());
    REASONS_HEADER.to_owned() + &Reason::ALL.iter().map(row).collect::<String>().replace(". |", " |")
}

#[test]
fn the_reference_is_up_to_date() {
    for (file, text) in [("metrics.md", reference()), ("reasons.md", reasons())] {
        let file = format!("{}/docs/{file}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(&file, &text).unwrap();
        }
        assert!(std::fs::read_to_string(file).unwrap() == text, "run this test with UPDATE_DOCS=1");
    }
}
