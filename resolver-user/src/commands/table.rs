//! Aligned columns for people.

use super::output::printable;

#[derive(Debug, Clone, Copy)]
pub(super) enum Align {
    Left,
    Right,
}

#[derive(Debug)]
pub(super) struct Table<const N: usize> {
    aligns: [Align; N],
    heading: Option<[String; N]>,
    rows: Vec<[String; N]>,
}

impl Table<2> {
    /// Names and their values, with no heading.
    pub fn pairs() -> Self {
        Self {
            aligns: [Align::Left; 2],
            heading: None,
            rows: Vec::new(),
        }
    }
}

impl<const N: usize> Table<N> {
    pub fn new(columns: [(&str, Align); N]) -> Self {
        Self {
            aligns: columns.map(|(_, align)| align),
            heading: Some(columns.map(|(title, _)| title.to_owned())),
            rows: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: [&dyn ToString; N]) {
        self.rows
            .push(cells.map(|cell| printable(&cell.to_string())));
    }

    /// A table with no rows is no text at all.
    pub fn render(&self) -> String {
        if self.rows.is_empty() {
            return String::new();
        }
        let lines = || self.heading.iter().chain(&self.rows);
        let widths: [usize; N] = std::array::from_fn(|column| {
            lines()
                .map(|cells| cells[column].chars().count())
                .max()
                .unwrap_or(0)
        });
        let mut text = String::new();
        for cells in lines() {
            for ((cell, width), align) in cells.iter().zip(widths).zip(self.aligns) {
                let padding = " ".repeat(width - cell.chars().count());
                text.extend(match align {
                    Align::Left => [cell, padding.as_str(), "  "],
                    Align::Right => [padding.as_str(), cell, "  "],
                });
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text
    }
}

/// The sections that are not empty, with a blank line between each two.
pub(super) fn sections(sections: impl IntoIterator<Item = String>) -> String {
    let sections: Vec<_> = sections
        .into_iter()
        .filter(|section| !section.is_empty())
        .collect();
    sections.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_a_cell_cannot_break_its_row() {
        let mut table = Table::new([("N", Align::Right), ("TEXT", Align::Left)]);
        assert_eq!(table.render(), "");
        table.row([&100, &"a\nb"]);
        table.row([&1, &"c"]);
        assert_eq!(table.render(), "  N  TEXT\n100  a\\nb\n  1  c\n");
    }
}
