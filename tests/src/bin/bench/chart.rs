//! A bar chart of rates, in SVG.

use crate::report::thousands;

const WIDTH: usize = 720;
const LABEL_END: usize = 170;
const BAR_START: usize = 180;
/// Leaves room for the figure after it.
const LONGEST_BAR: f64 = 460.0;
const LINE: usize = 28;
/// The background is the page's. Each has a contrast of at least 3 to both white and black.
const TEXT: &str = "#737d89";
const OURS: &str = "#2f81f7";
const OTHERS: &str = "#8b949e";

pub struct Bar {
    pub label: String,
    pub rate: f64,
    pub ours: bool,
}

/// A panel for each title, all on one scale.
pub fn svg(panels: &[(&str, Vec<Bar>)]) -> String {
    let bars = panels.iter().flat_map(|(_, bars)| bars);
    let most = bars.map(|bar| bar.rate).fold(1.0, f64::max);
    let (mut lines, mut y) = (Vec::new(), 0);
    for (title, bars) in panels {
        y += LINE;
        lines.push(text(8, y, r#"font-size="16" font-weight="bold""#, title));
        for bar in bars {
            y += LINE;
            let (top, length) = (y - 15, (bar.rate / most * LONGEST_BAR).ceil() as usize);
            let fill = if bar.ours { OURS } else { OTHERS };
            lines.extend([
                text(LABEL_END, y, r#"text-anchor="end""#, &bar.label),
                format!(
                    r#"<rect x="{BAR_START}" y="{top}" width="{length}" height="20" rx="2" fill="{fill}"/>"#
                ),
                text(BAR_START + length + 8, y, "", &thousands(bar.rate)),
            ]);
        }
        y += LINE / 2;
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}" font-family="Helvetica, Arial, sans-serif" font-size="14">
{}
</svg>
"#,
        lines.join("\n")
    )
}

fn text(x: usize, y: usize, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{y}" fill="{TEXT}" {attributes}>{content}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panels_share_a_scale_and_labels_stay_text() {
        let bar = |rate| Bar {
            label: "a<b".into(),
            rate,
            ours: false,
        };
        let svg = svg(&[("one", vec![bar(1e6)]), ("two", vec![bar(5e5)])]);
        assert!(svg.contains(r#"width="460""#) && svg.contains(r#"width="230""#));
        assert!(svg.contains(">a&lt;b<"));
    }
}
