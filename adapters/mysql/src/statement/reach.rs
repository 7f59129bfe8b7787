//! All that a statement can touch, through views, routines, triggers and foreign keys.

use std::collections::{BTreeMap, BTreeSet};

use colorstore::Need;
use sidecar::engine::keys::Users;
use sidecar::engine::{Keys, Refusal};

use super::mentions::{Hazards, Mentions, Use};
use crate::catalog::Sways;
use crate::{Catalog, Name};

#[derive(Clone, Debug, Default)]
pub struct Reach {
    /// Tables and views, and names that are neither as yet.
    pub tables: BTreeMap<Name, Use>,
    /// The tables whose rows are changed or locked by stored code, so that the statement's text cannot tell which.
    pub hidden: BTreeMap<Name, Use>,
    pub routines: BTreeSet<Name>,
    pub variables: BTreeSet<Vec<u8>>,
    pub hazards: Hazards,
    /// Those of stored code alone.
    pub stored_hazards: Hazards,
}

impl Reach {
    /// Refuses to write rows whose formulas this session computes otherwise than the applier.
    pub fn check_formulas(&self, sways: Sways, catalog: &Catalog) -> Result<(), Refusal> {
        let written = self.tables.iter().filter(|(_, how)| !sways.is_empty() && how.intersects(Use::WRITE));
        written.filter_map(|(name, _)| catalog.tables.get(name)).try_for_each(|table| sways.check(table))
    }

    pub fn of(own: &Mentions, catalog: &Catalog) -> Self {
        let mut reach = Self { hazards: own.hazards, variables: own.variables.clone(), ..Self::default() };
        let mut tables: Vec<_> = own.tables.iter().map(|(name, how)| (name, *how)).collect();
        let mut routines: Vec<_> = own.routines.iter().collect();
        loop {
            // Each piece of stored code, and the use that a view passes on to its tables.
            let mut code: Vec<(&Mentions, Use)> = Vec::new();
            if let Some((name, how)) = tables.pop() {
                let known = reach.tables.entry(name.clone()).or_default();
                if known.contains(how) {
                    continue;
                }
                *known |= how;
                code.extend(catalog.views.get(name).map(|view| (&**view, how)));
                if let Some(table) = catalog.tables.get(name).filter(|_| how.intersects(Use::WRITE)) {
                    let fired = table.triggers.iter().filter(|trigger| how.intersects(trigger.event));
                    code.extend(fired.map(|trigger| (&trigger.body, Use::empty())));
                    tables.extend(table.parents.iter().map(|link| (&link.parent, Use::READ)));
                    for (child, link) in catalog.children(name) {
                        tables.push((&child.name, link.effect(how) | Use::READ));
                    }
                }
            } else if let Some(name) = routines.pop() {
                if let Some(body) = catalog.routines.get(name).filter(|_| reach.routines.insert(name.clone())) {
                    reach.hazards |= Hazards::CALLS;
                    code.push((body, Use::empty()));
                }
            } else {
                reach.hazards |= reach.stored_hazards;
                reach.add_sequences(catalog);
                return reach;
            }
            for (mentions, passed_on) in code {
                for (name, how) in &mentions.tables {
                    let how = *how | passed_on;
                    tables.push((name, how));
                    if how.intersects(Use::CHANGE | Use::LOCK) && catalog.tables.contains_key(name) {
                        *reach.hidden.entry(name.clone()).or_default() |= how;
                    }
                }
                routines.extend(&mentions.routines);
                reach.variables.extend(mentions.variables.iter().cloned());
                reach.stored_hazards |= mentions.hazards;
            }
        }
    }

    /// Those that it may draw from without naming them.
    fn add_sequences(&mut self, catalog: &Catalog) {
        let takes_defaults = |how: &Use| how.contains(Use::INSERT) || self.hazards.contains(Hazards::DEFAULTS);
        let tables = self.tables.iter().filter(|(_, how)| !catalog.sequences.is_empty() && takes_defaults(how));
        let of_defaults = tables.filter_map(|(name, _)| catalog.tables.get(name)).flat_map(|table| &table.sequences);
        let all = catalog.sequences.keys().filter(|_| self.hazards.contains(Hazards::DYNAMIC));
        for name in Vec::from_iter(of_defaults.chain(all)) {
            *self.tables.entry(name.clone()).or_default() |= Use::DRAW;
        }
    }

    pub fn sequences<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a Name> {
        let drawn = self.tables.iter().filter(|(_, how)| how.contains(Use::DRAW));
        drawn.map(|(name, _)| name).filter(|name| catalog.sequences.contains_key(name))
    }

    pub fn only_reads(&self) -> bool {
        !self.hazards.intersects(Hazards::CALLS | Hazards::DYNAMIC) && self.tables.values().all(|how| *how == Use::READ)
    }

    /// This region's shares of the tables, which keep schema changes and table locks elsewhere waiting.
    pub fn shares(&self, catalog: &Catalog, keys: Keys) -> Vec<Need> {
        let known = self.tables.iter().filter(|(name, _)| catalog.has(name));
        let share = |(name, how): (&Name, &Use)| {
            let users = if how.intersects(Use::WRITE) { Users::Writers } else { Users::Readers };
            keys.table(&name.space(), users, false)
        };
        known.flat_map(share).map(|(_, need)| need).collect()
    }
}
