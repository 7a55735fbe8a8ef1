//! Draws a plan's switches and links as SVG.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::fmt::Write;

use sidestep_embedding::internal::Substrate;
use sidestep_formats::escape_markup;

use super::summary::LinkLoad;

const SIZE: [f64; 2] = [960.0, 680.0];
const MARGIN: f64 = 48.0;
/// With more switches than this, their names would hide each other.
const MAX_NAMED: usize = 120;
/// The layout compares every two switches in each round, so it has fewer rounds for a large topology.
const LAYOUT_WORK: usize = 50_000_000;
const MAX_LAYOUT_ROUNDS: usize = 300;

type Point = [f64; 2];

/// Returns the switches' own positions if all have one, with y growing downwards.
fn given_positions(substrate: &Substrate) -> Option<Vec<Point>> {
    let positions = substrate.nodes().map(|node| substrate[node].position);
    let points: Vec<_> =
        positions.map(|it| Some([it?.longitude, -it?.latitude])).collect::<Option<_>>()?;
    points.iter().any(|point| *point != points[0]).then_some(points)
}

/// Lays the switches out by Fruchterman and Reingold's method: all repel each other, and links pull.
fn force_layout(substrate: &Substrate) -> Vec<Point> {
    let count = substrate.nodes().len();
    let radius = (count as f64).sqrt();
    let on_circle = |position: usize| (TAU * position as f64 / count as f64).sin_cos();
    let mut points =
        Vec::from_iter((0..count).map(on_circle).map(|(x, y)| [radius * x, radius * y]));
    let rounds = (LAYOUT_WORK / (count * count).max(1)).min(MAX_LAYOUT_ROUNDS);
    let length = |[x, y]: Point| x.hypot(y).max(1e-6);
    for round in 0..rounds {
        let mut forces = vec![[0.0; 2]; count];
        let mut push = |own: usize, other: usize, strength: fn(f64) -> f64| {
            let apart = [0, 1].map(|axis| points[own][axis] - points[other][axis]);
            (0..2).for_each(|axis| forces[own][axis] += apart[axis] * strength(length(apart)));
        };
        (0..count * count)
            .for_each(|pair| push(pair / count, pair % count, |distance| distance.powi(-2)));
        for [from, to] in substrate.links().map(|link| substrate[link].ends.map(|end| end.index()))
        {
            push(from, to, |distance| -distance);
            push(to, from, |distance| -distance);
        }
        let longest_step = 0.2 * radius * (1.0 - round as f64 / rounds as f64);
        for (point, force) in points.iter_mut().zip(forces) {
            (0..2).for_each(|axis| {
                point[axis] += force[axis] * (longest_step / length(force)).min(1.0)
            });
        }
    }
    points
}

/// Stretches points to fill the picture.
fn fitted(mut points: Vec<Point>) -> Vec<Point> {
    for axis in 0..2 {
        let values = || points.iter().map(|point| point[axis]);
        let (least, most) = (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
        for point in &mut points {
            let share = if most > least { (point[axis] - least) / (most - least) } else { 0.5 };
            point[axis] = MARGIN + share * (SIZE[axis] - 2.0 * MARGIN);
        }
    }
    points
}

/// Returns the CSS class that gives a link its colour.
fn load_class(link: &LinkLoad) -> &'static str {
    match link.share() {
        0.0 => "idle",
        ..0.5 => "low",
        ..0.9 => "high",
        _ => "full",
    }
}

pub(super) fn svg(substrate: &Substrate, links: &[LinkLoad]) -> String {
    let points = fitted(given_positions(substrate).unwrap_or_else(|| force_layout(substrate)));
    let [width, height] = SIZE;
    let mut svg =
        format!("<svg viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"The map\">\n");
    let mut drawn = HashMap::<_, u32>::new();
    for link in links.iter().rev() {
        let mut ends = substrate[link.id].ends;
        ends.sort_unstable();
        let [[x1, y1], [x2, y2]] = ends.map(|end| points[end.index()]);
        // Each further link between two switches bends more, to alternate sides.
        let earlier = *drawn.entry(ends).and_modify(|count| *count += 1).or_default();
        let bend =
            0.15 * f64::from(earlier.div_ceil(2)) * if earlier % 2 == 0 { -1.0 } else { 1.0 };
        let [x, y] = [x1.midpoint(x2) + bend * (y2 - y1), y1.midpoint(y2) - bend * (x2 - x1)];
        let (class, dashed) =
            (load_class(link), if link.unprotected_hops > 0 { " unprotected" } else { "" });
        let [name, booked, pool, ..] = link.row().map(|cell| escape_markup(&cell));
        _ = writeln!(
            svg,
            "<path class=\"{class}{dashed}\" d=\"M{x1:.0} {y1:.0}Q{x:.0} {y:.0} {x2:.0} {y2:.0}\"><title>{name}: {booked} of {pool}</title></path>"
        );
    }
    for (node, [x, y]) in substrate.nodes().zip(&points) {
        let name = escape_markup(&substrate[node].name);
        _ = writeln!(
            svg,
            "<circle cx=\"{x:.0}\" cy=\"{y:.0}\" r=\"5\"><title>{name}</title></circle>"
        );
        if points.len() <= MAX_NAMED {
            _ = writeln!(svg, "<text x=\"{x:.0}\" y=\"{:.0}\">{name}</text>", y - 9.0);
        }
    }
    svg + "</svg>"
}
