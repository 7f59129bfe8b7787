//! Folds the row changes of many transactions into one set for each table.

use std::collections::HashMap;

use crate::changes::Row;

/// The arguments of a table's apply function.
#[derive(Debug, Default, PartialEq)]
pub struct Images {
    pub gone: Vec<String>,
    pub olds: Vec<String>,
    pub news: Vec<String>,
    pub added: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Net {
    rows: Vec<Row>,
    by_id: HashMap<String, Vec<usize>>,
    /// For a table with no primary key: the rows that were inserted here.
    by_image: HashMap<String, Vec<usize>>,
}

impl Net {
    pub fn add(&mut self, row: Row) {
        let earlier = match (&row.id, &row.old) {
            (Some(id), _) => {
                self.by_id.get(id).and_then(|all| all.iter().copied().find(|at| self.rows[*at].new == row.old))
            }
            (None, Some(old)) => self.by_image.get_mut(old).and_then(Vec::pop),
            (None, None) => None,
        };
        if let Some(at) = earlier {
            self.rows[at].new = row.new;
            return;
        }
        match (&row.id, &row.new) {
            (Some(id), _) => self.by_id.entry(id.clone()).or_default().push(self.rows.len()),
            (None, Some(new)) => self.by_image.entry(new.clone()).or_default().push(self.rows.len()),
            (None, None) => {}
        }
        self.rows.push(row);
    }

    pub fn into_images(self) -> Images {
        let mut images = Images::default();
        for row in self.rows {
            match (row.old, row.new) {
                (Some(old), Some(new)) => {
                    images.olds.push(old);
                    images.news.push(new);
                }
                (old, new) => {
                    images.gone.extend(old);
                    images.added.extend(new);
                }
            }
        }
        images
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chains_of_changes_become_one_each() {
        let mut net = Net::default();
        let changes = [
            ("1", "a", "b"),
            ("2", "", "x"),
            ("1", "b", ""),
            ("2", "x", ""),
            ("1", "", "c"),
            ("", "", "k"),
            ("", "", "k"),
            ("", "k", ""),
            ("", "j", ""),
        ];
        let some = |text: &str| (!text.is_empty()).then(|| text.to_string());
        changes.into_iter().for_each(|(id, old, new)| net.add(Row { id: some(id), old: some(old), new: some(new) }));
        let [gone, olds, news, added] = ["j", "a", "c", "k"].map(|image| vec![image.to_string()]);
        assert_eq!(net.into_images(), Images { gone, olds, news, added });
    }
}
