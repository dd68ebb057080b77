//! Draws tables as SVG: for each, the cost fraction and the hit ratio side by side, with confidence intervals.

use plotters::coord::Shift;
use plotters::prelude::*;

use super::report::{Estimate, Figure};
use super::{PolicyUnderTest, Table};

const WIDTH: u32 = 1400;
const ROW_HEIGHT: u32 = 380;
const LEGEND_WIDTH: u32 = 130;

/// A colour for each [`PolicyUnderTest`], in order.
const COLOURS: [u32; 13] = [
    0x7f7f7f, 0x8c564b, 0xbcbd22, 0xff7f0e, 0x1f77b4, 0xd62728, 0x393b79, 0xe7ba52, 0x000000, 0xe377c2,
    0x17becf, 0x9467bd, 0x2ca02c,
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

fn colour_of(policy: PolicyUnderTest) -> RGBColor {
    let [_, red, green, blue] = COLOURS[policy as usize].to_be_bytes();
    RGBColor(red, green, blue)
}

pub fn svg(tables: &[Table]) -> Result<String, DrawingAreaErrorKind<std::io::Error>> {
    let mut text = String::new();
    let page =
        SVGBackend::with_string(&mut text, (WIDTH, ROW_HEIGHT * tables.len() as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for (table, row) in tables.iter().zip(page.split_evenly((tables.len(), 1))) {
        let (panels, legend) = row.split_horizontally(WIDTH - LEGEND_WIDTH);
        let figures = [(Figure::CostFraction, "Cost fraction"), (Figure::HitRatio, "Hit ratio")];
        for ((figure, title), panel) in figures.into_iter().zip(panels.split_evenly((1, 2))) {
            draw(&panel, table, figure, title)?;
        }
        for (line, (policy, _)) in (0..).zip(table.outcomes.iter().take(1).flat_map(|it| &it.1.0)) {
            legend.draw(&Circle::new((12, 56 + 22 * line), 5, colour_of(*policy).filled()))?;
            legend.draw(&Text::new(policy.name(), (24, 49 + 22 * line), ("sans-serif", 17)))?;
        }
    }
    page.present()?;
    drop(page);
    Ok(text)
}

fn draw(panel: &Area, table: &Table, figure: Figure, title: &str) -> Drawn {
    // Without a sweep, the x axis lists the policies.
    let (labels, axis): (Vec<String>, _) = match &table.outcomes[..] {
        [(value, only)] => (
            only.0.iter().map(|line| line.0.name()).collect(),
            table.parameter.map_or("policy".into(), |parameter| format!("policy ({parameter}: {value})")),
        ),
        several => {
            (several.iter().map(|it| it.0.into()).collect(), table.parameter.unwrap_or_default().to_owned())
        }
    };
    let mut points = Vec::new();
    for (column, (_, outcome)) in table.outcomes.iter().enumerate() {
        for (line, (policy, figures)) in outcome.0.iter().enumerate() {
            let x = if table.outcomes.len() == 1 { line } else { column } as f64;
            if let Some(Estimate { mean, margin }) = figures.get(figure) {
                points.push((*policy, x, mean, margin.unwrap_or(0.0)));
            }
        }
    }
    if points.is_empty() {
        return panel.draw(&Text::new("Nothing has a price.", (48, 48), ("sans-serif", 17)));
    }
    let [low, high] =
        points.iter().fold([1.0f64, 0.0], |[low, high], it| [low.min(it.2 - it.3), high.max(it.2 + it.3)]);
    let [low, high] = [(low.min(high) - 0.02).max(0.0), (high + 0.02).min(1.0)];

    let mut chart = ChartBuilder::on(panel)
        .caption(title, ("sans-serif", 22))
        .margin(12)
        .x_label_area_size(48)
        .y_label_area_size(48)
        .build_cartesian_2d(-0.5..labels.len() as f64 - 0.5, low..high)?;
    let label = |x: &f64| {
        labels.get(x.round() as usize).filter(|_| (x - x.round()).abs() < 0.01).cloned().unwrap_or_default()
    };
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .set_tick_mark_size(LabelAreaPosition::Bottom, 4)
        .x_labels(labels.len().min(12))
        .x_label_formatter(&label)
        .x_desc(axis)
        .label_style(("sans-serif", 14))
        .x_label_style(("sans-serif", if labels.len() > 7 { 12 } else { 14 }))
        .axis_desc_style(("sans-serif", 17))
        .draw()?;
    for (policy, _) in table.outcomes.iter().take(1).flat_map(|it| &it.1.0) {
        let own = points.iter().filter(|point| point.0 == *policy);
        let colour = colour_of(*policy);
        chart.draw_series(LineSeries::new(own.clone().map(|it| (it.1, it.2)), colour.stroke_width(2)))?;
        let bar = |&(_, x, y, margin): &(_, f64, f64, f64)| {
            ErrorBar::new_vertical(x, (y - margin).max(low), y, (y + margin).min(high), colour.filled(), 8)
        };
        chart.draw_series(own.map(bar))?;
    }
    Ok(())
}
