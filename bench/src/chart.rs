//! Draws one line for each system, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use crate::systems::Kind;

pub type Line = (Kind, Vec<(f64, f64)>);

/// They stay apart for readers who cannot tell red from green.
fn color(kind: Kind) -> RGBColor {
    match kind {
        Kind::Postgres => RGBColor(0, 114, 178),
        Kind::Mariadb => RGBColor(86, 180, 233),
        Kind::Frozen => RGBColor(130, 130, 130),
        Kind::Primary => RGBColor(213, 94, 0),
        Kind::Galera => RGBColor(230, 159, 0),
    }
}

/// `marks` name what begins at some places along the bottom.
pub fn draw(title: &str, bottom: &str, lines: &[Line], marks: &[(f64, &'static str)]) -> Result<String> {
    let points = || lines.iter().flat_map(|(_, points)| points);
    let (right, top) = points().fold((1.0, 1.0), |(right, top), (x, y)| (x.max(right), y.max(top)));
    let (mut svg, top) = (String::new(), 1.1 * top);
    {
        let page = SVGBackend::with_string(&mut svg, (900, 380)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, key) = page.split_horizontally(700);
        let mut chart = ChartBuilder::on(&plot)
            .caption(title, ("sans-serif", 18))
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..right, 0.0..top)?;
        let whole = |value: &f64| format!("{value:.0}");
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .x_desc(bottom)
            .y_desc("Transactions a second")
            .label_style(("sans-serif", 15))
            .draw()?;
        for (at, name) in marks {
            chart.draw_series(LineSeries::new([(*at, 0.0), (*at, top)], BLACK.mix(0.4)))?;
            chart.draw_series([Text::new(*name, (at + right / 100.0, 0.99 * top), ("sans-serif", 15))])?;
        }
        for ((kind, points), y) in lines.iter().zip((60..).step_by(24)) {
            let pen = color(*kind).stroke_width(2);
            chart.draw_series(LineSeries::new(points.iter().copied(), pen))?;
            key.draw(&PathElement::new([(0, y + 6), (18, y + 6)], pen))?;
            key.draw(&Text::new(kind.name(), (24, y), ("sans-serif", 15)))?;
        }
        page.present()?;
    }
    Ok(svg)
}
