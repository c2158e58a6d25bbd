//! Text for a terminal. Names come from users, so everything that is shown passes through [`safe`].

use std::fmt::{Display, Write};
use std::time::Duration;

use bytesize::ByteSize;

use crate::id::NodeId;
use crate::layout::Role;
use crate::model::Rights;

/// Spells out the characters that could move the cursor, change colours or reorder the line.
pub fn safe(text: &str) -> String {
    let reorders =
        |c| matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || reorders(c) { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// One word of a shell command.
pub fn quoted(word: &str) -> String {
    let plain = !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "_-+./:@=,".contains(c));
    if plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

/// In powers of 1000, as `layout assign -c 50G` and the labels of disks have it.
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

pub fn capacity(role: &Role) -> String {
    role.capacity.map_or_else(|| "gateway".into(), size)
}

pub fn rights(Rights { read, write, owner }: Rights) -> String {
    joined(
        [(read, "read"), (write, "write"), (owner, "owner")].into_iter().filter_map(|(has, name)| has.then_some(name)),
    )
}

/// Enough of an id to tell nodes apart, and to name one in a command.
pub fn short(node: NodeId) -> String {
    format!("{node:.16}")
}

pub fn span(duration: Duration) -> String {
    humantime::format_duration(Duration::from_secs(duration.as_secs())).to_string()
}

pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// What a command prints.
#[derive(Default)]
pub struct Page(String);

impl Page {
    pub fn of(line: impl Display) -> Self {
        let mut page = Self::default();
        page.line(line);
        page
    }

    pub fn line(&mut self, line: impl Display) -> &mut Self {
        self.0.push_str(safe(&line.to_string()).trim_end());
        self.0.push('\n');
        self
    }

    /// A line with an empty one above it, unless it is the first.
    pub fn paragraph(&mut self, line: impl Display) -> &mut Self {
        if !self.0.is_empty() {
            self.0.push('\n');
        }
        self.line(line)
    }

    pub fn fields(&mut self, fields: impl IntoIterator<Item = (&'static str, String)>) -> &mut Self {
        self.columns(fields.into_iter().map(|(name, value)| [format!("{name}:"), value]))
    }

    pub fn table<const N: usize>(&mut self, head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> &mut Self {
        self.columns(std::iter::once(head.map(String::from)).chain(rows))
    }

    fn columns<const N: usize>(&mut self, rows: impl Iterator<Item = [String; N]>) -> &mut Self {
        let rows: Vec<_> = rows.map(|row| row.map(|cell| safe(&cell))).collect();
        let widths: [usize; N] =
            std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
        for row in rows {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(widths) {
                let _ = write!(line, "{cell}{}", " ".repeat(width + 2 - cell.chars().count()));
            }
            self.line(line);
        }
        self
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_control_the_terminal_or_break_a_row() {
        let mut page = Page::default();
        page.table(["Name", "N"], [["é\x1b[2J\n\u{202e}".into(), "1".into()]]);
        assert_eq!(page.as_str(), "Name                  N\né\\u{1b}[2J\\n\\u{202e}  1\n");
    }

    #[test]
    fn a_word_to_paste_stays_one_word() {
        assert_eq!(quoted("GK0a/b+c"), "GK0a/b+c");
        assert_eq!(quoted("it's $(x)"), r"'it'\''s $(x)'");
    }
}
