//! The chains of foreign keys along which a change to a row can cascade. InnoDB fires no trigger on the way.

use crate::Catalog;
use crate::catalog::{Action, ForeignKey, Table, quote};
use crate::statement::Use;

/// InnoDB's own.
const DEPTH_MAX: usize = 15;
pub const PATHS_MAX: usize = 500;

#[derive(Clone)]
pub struct Step<'a> {
    pub table: &'a Table,
    pub link: &'a ForeignKey,
    pub action: Action,
    /// Its rows are deleted, not updated.
    pub deletes: bool,
}

/// Never empty.
#[derive(Clone)]
pub struct Path<'a>(pub Vec<Step<'a>>);

impl<'a> Path<'a> {
    pub fn root(&self) -> &'a ForeignKey {
        self.0[0].link
    }

    pub fn last(&self) -> &Step<'a> {
        &self.0[self.0.len() - 1]
    }

    pub fn table(&self) -> &'a Table {
        self.last().table
    }

    /// That of its last table in [`Path::joins`].
    pub fn alias(&self) -> String {
        format!("rowhome_{}", self.0.len())
    }

    /// The tables and the condition that find the rows at its end, from the row `root`.
    pub fn joins(&self, root: &str) -> (String, String) {
        let (mut tables, mut terms, mut parent) = (Vec::new(), Vec::new(), root.to_string());
        for (number, Step { table, link, .. }) in self.0.iter().enumerate() {
            let alias = format!("rowhome_{}", number + 1);
            tables.push(format!("{} {alias} {}", table.name.quoted(), table.index_hint(link.columns.iter())));
            let pairs = link.columns.iter().zip(&link.parent_columns);
            terms.extend(
                pairs.map(|(own, referenced)| format!("{alias}.{} = {parent}.{}", quote(own), quote(referenced))),
            );
            parent = alias;
        }
        (tables.join(" straight_join "), terms.join(" and "))
    }

    /// The same, with the alias of those rows, for a read that must lock them. A shared lock that is taken through an
    /// index which has all the columns leaves the row itself free, and another's write there would pass for this one's.
    pub fn locking_joins(&self, root: &str) -> (String, String, String) {
        let (table, found, (from, joined)) = (self.table(), self.alias(), self.joins(root));
        let Some(identity) = table.identity() else { return (found, from, joined) };
        let hint = table.index_hint(identity.iter().map(|part| &part.column));
        let same: String =
            identity.iter().map(|part| format!(" and rowhome_row.{0} = {found}.{0}", quote(&part.column))).collect();
        (
            "rowhome_row".into(),
            format!("{from} straight_join {} rowhome_row {hint}", table.name.quoted()),
            joined + &same,
        )
    }
}

/// Every path from a delete or an update of `root`, each followed by its continuations. Nothing if there are too many.
pub fn paths<'a>(root: &'a Table, how: Use, catalog: &'a Catalog) -> Option<Vec<Path<'a>>> {
    let (mut found, mut pending) = (Vec::new(), vec![Vec::<Step>::new()]);
    while let Some(steps) = pending.pop() {
        let (table, deletes) = steps.last().map_or((root, how == Use::DELETE), |step| (step.table, step.deletes));
        for (child, link) in catalog.children(&table.name).filter(|_| steps.len() < DEPTH_MAX) {
            let action = if deletes { link.on_delete } else { link.on_update };
            let is_changed = |name: &String| {
                steps.last().is_none_or(|step| step.link.columns.iter().any(|it| it.eq_ignore_ascii_case(name)))
            };
            // InnoDB refuses to cascade an update into a table that the same cascade has updated.
            let was_updated = how == Use::UPDATE && child.name == root.name
                || steps.iter().any(|step| !step.deletes && step.table.name == child.name);
            let is_whole = link.parent_columns.iter().all(|name| table.column(name).is_some());
            if is_whole
                && action != Action::Restrict
                && (deletes || !was_updated && link.parent_columns.iter().any(is_changed))
            {
                let step = Step { table: child, link, action, deletes: deletes && action == Action::Cascade };
                pending.push([&steps[..], &[step]].concat());
            }
        }
        found.extend((!steps.is_empty()).then_some(Path(steps)));
        if found.len() > PATHS_MAX {
            return None;
        }
    }
    Some(found)
}
