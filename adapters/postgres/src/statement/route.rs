//! Decides how a statement must be run, from its text and the catalog.

use colorstore::{Lane, Need};
use sidecar::engine::{Basis, Plan, Refusal, RowWait};

use super::hazard::{Hazards, Use};
use super::kind::{self, Kind, is_target};
use super::predict::{Parameter, Predictor};
use super::shape::Verb;
use super::{Draws, Statement};
use crate::catalog::Relation;
use crate::keys::{self, Users};
use crate::{Catalog, Keys, Scope};

/// A statement with more is taken to list many rows.
const MANY_TOKENS: usize = 1000;

/// What a probe looks for besides what triggers captured. The numbers are those of `rowhome.probe`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Search {
    #[default]
    Nothing = 0,
    Locks = 1,
    LocksOnRows = 2,
}

#[derive(Clone, Debug, Default)]
pub struct Route {
    /// It can neither write nor lock, so it may run outside any transaction.
    pub only_reads: bool,
    pub plan: Plan,
    pub hazards: Hazards,
    /// Those that it is known to draw from. Its hazards tell only of others.
    pub sequences: Vec<u32>,
    pub draws: Draws,
    pub search: Search,
    pub alters_schema: bool,
    /// The table whose rows are to be captured by the set.
    pub by_set: Option<u32>,
    /// The version of the catalog in which its rows' keys were found to be all that it needs.
    exact_in: Option<i64>,
}

impl Route {
    /// Whether a schema change came while it waited for its keys, so that it may need others.
    pub fn is_outdated(&self, catalog: &Catalog) -> bool {
        self.exact_in.is_some_and(|version| version < catalog.version)
    }

    /// Whether it is a plain statement on rows whose keys are in its text.
    pub fn is_by_key(&self) -> bool {
        self.exact_in.is_some()
    }

    /// For work whose text is not at hand, such as deferred triggers, given all that led up to it.
    pub fn of_hazards(hazards: Hazards, catalog: &Catalog) -> Self {
        let draws_in_order = hazards.intersects(Hazards::DRAWS) && catalog.has_ordered_sequences;
        let search = if hazards.intersects(Hazards::LOCKS_ROWS) {
            Search::LocksOnRows
        } else if draws_in_order
            || hazards.intersects(Hazards::LOCKS_OTHER | Hazards::ADVISORY | Hazards::NATIVE | Hazards::LARGE_OBJECTS)
        {
            Search::Locks
        } else {
            Search::Nothing
        };
        let plan = Plan {
            keys: Vec::from_iter(hazards.intersects(Hazards::CHANGES_ROLES).then(keys::catalog_key)),
            row_wait: if hazards.intersects(Hazards::NOWAIT) { RowWait::Fail } else { RowWait::Wait },
            tries_locks: hazards.intersects(Hazards::TRIES_ADVISORY)
                && !hazards.intersects(Hazards::WAITS_FOR_ADVISORY),
            ..Plan::default()
        };
        let only_reads = search == Search::Nothing && !hazards.intersects(Hazards::WRITES);
        Self { only_reads, plan, hazards, draws: Draws::of_hazards(hazards), search, ..Self::default() }
    }

    /// A statement that may draw from any sequence is watched, and must be one that can be undone.
    pub fn set_draws(&mut self, draws: Draws) {
        self.only_reads &= !draws.is_open;
        self.plan.exact &= !draws.is_open;
        self.draws = draws;
    }
}

impl Statement {
    /// The needs of the tables that it names. Parsing and binding lock those already, so they come first.
    pub fn table_needs(&self, scope: Scope, keys: Keys) -> Vec<Need> {
        let analysis = self.analysis(scope.catalog);
        let mut shares = analysis.shares.lock();
        shares.take_if(|(path, _)| path != scope.path);
        shares.get_or_insert_with(|| (scope.path.into(), self.find_table_needs(scope, keys))).1.clone()
    }

    fn find_table_needs(&self, scope: Scope, keys: Keys) -> Vec<Need> {
        if !matches!(self.kind, Kind::Query | Kind::Prepare(_) | Kind::CopyIn) || self.tokens.word(0) == "truncate" {
            return Vec::new();
        }
        let mut needs = Vec::new();
        for at in self.tokens.places() {
            if let Some((_, facts)) = self.tokens.qualified(at).and_then(|(schema, name)| scope.table(schema, name)) {
                let copies_out = self.tokens.word(0) == "copy" && self.kind == Kind::Query;
                let users = if is_target(&self.tokens, at) && !copies_out { Users::Writers } else { Users::Readers };
                needs.extend(keys.table(&facts.space.0, users, false).into_iter().map(|(_, need)| need));
            }
        }
        needs.dedup();
        needs
    }

    /// Whether its own text writes, or locks rows.
    pub fn writes(&self) -> bool {
        let tokens = &self.tokens;
        let writes_at = |at| match tokens.word(at) {
            "into" | "delete" | "update" => true,
            "truncate" => at == 0,
            "execute" => tokens.word(0) == "explain",
            _ => tokens.locking_at(at).is_some(),
        };
        matches!(self.kind, Kind::CopyIn | Kind::Schema { .. }) || tokens.places().any(writes_at)
    }

    pub fn hazards(&self, catalog: &Catalog) -> Hazards {
        *self.analysis(catalog).hazards.get_or_init(|| self.find_hazards(catalog))
    }

    fn find_hazards(&self, catalog: &Catalog) -> Hazards {
        let (tokens, writes) = (&self.tokens, self.writes());
        let mut hazards = if writes { Hazards::WRITES } else { Hazards::empty() };
        if tokens.word(0) == "explain" && tokens.has(&["execute"]) {
            hazards |= Hazards::DRAWS;
        }
        if kind::explains_creation(tokens) {
            hazards |= Hazards::WRITES | Hazards::LOCKS_OTHER | Hazards::DRAWS;
        }
        match self.kind {
            Kind::Query if kind::alters_large_object(tokens) => return Hazards::WRITES | Hazards::LARGE_OBJECTS,
            Kind::Procedure => {
                let assumed = Hazards::WRITES | Hazards::LOCKS_OTHER | Hazards::CHANGES_SETTINGS | Hazards::DRAWS;
                return assumed | catalog.hazards.of_source(&self.source.text);
            }
            Kind::Schema { .. } if !(tokens.has(&["table"]) && tokens.has(&["select"])) => {
                let computes =
                    tokens.matches(0, &["alter", "table"]) && (tokens.has(&["default"]) || tokens.has(&["using"]));
                let fills =
                    tokens.has(&["materialized"]) || tokens.has(&["as", "execute"]) || tokens.has(&["as", "values"]);
                let unseen =
                    if computes && tokens.has(&["("]) || fills { Hazards::DRAWS_UNSEEN } else { Hazards::empty() };
                return Hazards::WRITES | Hazards::DRAWS | unseen;
            }
            Kind::Schema { .. } if tokens.places().any(|at| tokens.locking_at(at).is_some()) => {
                hazards |= Hazards::LOCKS_ROWS
            }
            _ if self.rewrite.misses_locks => hazards |= Hazards::LOCKS_ROWS,
            _ => {}
        }
        for (at, name) in tokens.places().filter_map(|at| Some((at, tokens.name(at)?))) {
            hazards |= catalog.hazards.of(name, Use::Read);
            if writes {
                hazards |= catalog.hazards.of(name, Use::Write);
            }
            if tokens.word(at + 1) == "(" {
                let is_rewritten = name == "setval" && matches!(self.kind, Kind::Query | Kind::Prepare(_));
                hazards |= catalog.hazards.of(name, Use::Call);
                hazards |= if is_rewritten { Hazards::WRITES } else { Hazards::of_builtin(name) };
                if Hazards::of_builtin(name).intersects(Hazards::LARGE_OBJECTS) && !self.rewrite.replaces_calls {
                    hazards |= Hazards::LARGE_UNSEEN;
                }
            }
        }
        // A cursor draws at each FETCH.
        if hazards.intersects(Hazards::DRAWS) && matches!(tokens.word(0), "declare" | "create") {
            hazards |= Hazards::DRAWS_UNSEEN;
        }
        hazards
    }

    /// `prepared` is the statement that an EXECUTE names, if it is known.
    pub fn route(
        &self,
        scope: Scope,
        keys: Keys,
        parameters: &[Parameter],
        prepared: Option<&Self>,
    ) -> Result<Route, Refusal> {
        let catalog = scope.catalog;
        let mut hazards = self.hazards(catalog);
        if matches!(self.kind, Kind::Execute(_)) {
            hazards |=
                prepared.map_or(Hazards::WRITES | Hazards::LOCKS_OTHER | Hazards::DRAWS, |it| it.hazards(catalog));
        }
        if let Some(refusal) = hazards.refusal() {
            return Err(refusal);
        }
        let mut route = Route::of_hazards(hazards, catalog);
        let tokens = &prepared.unwrap_or(self).tokens;
        if tokens.has(&["skip", "locked"]) {
            route.plan.row_wait = RowWait::Skip;
        } else if tokens.has(&["nowait"]) {
            route.plan.row_wait = RowWait::Fail;
        }
        route.plan.keys.extend(kind::explains_creation(tokens).then(keys::catalog_key));
        match self.kind {
            Kind::Schema { .. } => self.plan_schema_change(scope, keys, &mut route),
            Kind::Roles => {
                let plan = Plan { keys: vec![keys::catalog_key()], exact: true, ..Plan::default() };
                route = Route { plan, alters_schema: true, ..Route::default() };
            }
            Kind::Listen(_) => {
                route = Route { plan: Plan { keys: vec![keys::catalog_key()], ..Plan::default() }, ..Route::default() }
            }
            Kind::Lock => self.plan_lock(scope, keys, &mut route),
            _ if route.only_reads => {}
            _ => self.plan_rows(scope, keys, parameters, &mut route),
        }
        Ok(route)
    }

    fn plan_rows(&self, scope: Scope, keys: Keys, parameters: &[Parameter], route: &mut Route) {
        let tokens = &self.tokens;
        for at in tokens.places().filter(|at| tokens.word(0) == "truncate" || is_target(tokens, *at)) {
            let Some((relation, facts)) = tokens.qualified(at).and_then(|(schema, name)| scope.table(schema, name))
            else {
                continue;
            };
            if is_target(tokens, at) && relation.plain && route.search == Search::Nothing && self.looks_large() {
                let is_plain =
                    !self.calls_user_code(scope.catalog) && !route.hazards.intersects(Hazards::CHANGES_SETTINGS);
                route.by_set = facts.by_set.filter(|_| is_plain);
            }
            if tokens.word(0) == "truncate" {
                route.plan.keys.extend(keys.table(&facts.space.0, Users::All, true));
            } else if is_target(tokens, at) && matches!(tokens.lead_in(at)[1], "into" | "copy") {
                route.plan.keys.extend(facts.ordered.iter().flat_map(|key| keys.expand(&key.0)));
                // A long COPY cannot be run again, so it starts with the keys that cannot be claimed afterwards.
                if self.kind == Kind::CopyIn && facts.defers_keys {
                    route
                        .plan
                        .keys
                        .extend(keys::whole_table(&facts.space.0).into_iter().map(|need| (Basis::Row, need)));
                }
            }
        }
        if self.kind != Kind::Query || route.plan.row_wait == RowWait::Skip {
            return;
        }
        let analysis = self.analysis(scope.catalog);
        let Some(shape) = analysis.shape(self).filter(|it| !matches!(it.verb, Verb::Read)) else { return };
        if let Some((relation, facts)) = scope.table(shape.schema.as_deref(), &shape.table) {
            let (needs, complete) = Predictor { statement: self, parameters, keys }.needs(shape, facts);
            // No trigger would show that a lock was on another table of this name.
            let only_locks = matches!(shape.verb, Verb::Lock { .. })
                && scope.catalog.table(shape.schema.as_deref(), &shape.table).is_some()
                && !scope.catalog.has_hidden_calls;
            let does_more = !only_locks && tokens.places().any(|at| tokens.locking_at(at).is_some())
                || self.calls_user_code(scope.catalog);
            route.plan.keys.extend(needs);
            let inserts = matches!(shape.verb, Verb::Insert { .. }) && !tokens.has(&["on", "conflict"]);
            let uuids =
                facts.key.as_ref().filter(|key| inserts && matches!(&key.parts[..], [(_, form)] if form == "uuid"));
            route.plan.new_uuids = uuids.map(|key| Lane::Plain.range(&key.prefix.0).start);
            route.plan.keys.extend(keys.table(&facts.space.0, Users::Writers, false));
            let is_plain = shape.simple && relation.plain && route.search == Search::Nothing && !does_more;
            route.plan.exact = complete && is_plain;
            route.exact_in = route.plan.exact.then_some(scope.catalog.version);
            let adds_rows = matches!(shape.verb, Verb::Insert { .. });
            if is_plain && (complete || adds_rows) && !self.may_draw_unseen(relation, route.hazards, scope.catalog) {
                route.hazards = route.hazards.difference(Hazards::DRAWS);
                route.sequences.extend(facts.sequences.iter().filter(|_| adds_rows || tokens.has(&["default"])));
            }
        }
    }

    /// Whether something that it names may write.
    fn calls_user_code(&self, catalog: &Catalog) -> bool {
        let writes = |name, way| catalog.hazards.of(name, way).intersects(Hazards::WRITES);
        let mut names = self.tokens.places().filter_map(|at| self.tokens.name(at));
        let may_write =
            |name| name == "setval" || [Use::Call, Use::Read, Use::Write].into_iter().any(|way| writes(name, way));
        *self.analysis(catalog).calls_user_code.get_or_init(|| names.any(may_write))
    }

    /// A guess that it writes many rows. Capture by the set costs more for a few, and is as right.
    fn looks_large(&self) -> bool {
        let (tokens, is_long) = (&self.tokens, self.tokens.0.len() > MANY_TOKENS);
        let equates = |at| {
            let column = if tokens.word(at + 2) == "." { at + 3 } else { at + 1 };
            let has_one_value = tokens.word(column + 1) == "=" && tokens.word(column + 3) != ".";
            matches!(tokens.word(at), "where" | "and") && has_one_value
        };
        match tokens.word(0) {
            "copy" => true,
            "insert" => is_long || tokens.has(&["select"]) && tokens.has(&["from"]) && !tokens.has(&["values"]),
            "update" | "delete" => is_long || !tokens.places().any(equates) && !tokens.has(&["in"]),
            _ => false,
        }
    }

    /// Whether more than the defaults of this table's columns may draw ids, or those name a sequence by text.
    fn may_draw_unseen(&self, relation: &Relation, hazards: Hazards, catalog: &Catalog) -> bool {
        let draws = |name: &str, way| catalog.hazards.of(name, way).intersects(Hazards::DRAWS);
        let mut names = self.tokens.places().filter_map(|at| self.tokens.name(at));
        let mut calls = relation.on_write.split('(').map(str::trim);
        hazards.intersects(Hazards::DRAWS)
            && (names.any(|name| name == "nextval" || draws(name, Use::Call) || draws(name, Use::Read))
                || calls.any(|name| name == "regclass" || draws(name, Use::Call)))
    }

    fn plan_lock(&self, scope: Scope, keys: Keys, route: &mut Route) {
        let tokens = &self.tokens;
        let mode = tokens.find(&["in"]).unwrap_or(tokens.0.len());
        let (users, exclusive) = match [tokens.word(mode + 1), tokens.word(mode + 2)] {
            ["access", "share"] => (Users::Readers, false),
            ["row", _] | ["share", "update"] => (Users::Writers, false),
            ["share" | "exclusive", _] => (Users::Writers, true),
            _ => (Users::All, true),
        };
        // A probe would take the transaction's snapshot, which LOCK is meant to come before.
        let (mut exact, mut needs) = (true, Vec::new());
        for at in (1..mode)
            .filter(|at| !matches!(tokens.word(*at), "table" | "only" | "nowait") && tokens.word(at + 1) != ".")
        {
            let Some((schema, name)) = tokens.qualified(at) else { continue };
            let table = scope.table(schema, name);
            exact &= !exclusive || table.is_some_and(|(relation, _)| !relation.has_children);
            needs.extend(table.into_iter().flat_map(|(_, facts)| keys.table(&facts.space.0, users, exclusive)));
        }
        let keys = needs.into_iter().map(|(_, need)| (Basis::Row, need)).collect();
        *route = Route { plan: Plan { keys, exact, ..route.plan.clone() }, search: Search::Locks, ..Route::default() };
    }

    fn plan_schema_change(&self, scope: Scope, keys: Keys, route: &mut Route) {
        let tokens = &self.tokens;
        let is_subject = |at: &usize| match tokens.lead_in(*at) {
            [_, "table" | "references" | "partition" | "view"] | ["if", "exists"] | ["partition", "of"] => true,
            [_, "on"] => tokens.word(0) != "grant" && !tokens.has(&["select"]),
            [_, ","] => tokens.word(0) == "drop",
            _ => false,
        };
        let subjects: Vec<_> = tokens.places().filter(|at| is_subject(at) && tokens.word(at + 1) != ".").collect();
        let mut known = false;
        for at in &subjects {
            let Some((_, facts)) = tokens.qualified(*at).and_then(|(schema, name)| scope.table(schema, name)) else {
                continue;
            };
            known = true;
            if matches!(tokens.word(0), "grant" | "revoke" | "comment")
                || tokens.has(&["if", "not", "exists"]) && !tokens.has(&["index"])
            {
                continue;
            }
            // These lock the table against nobody who uses its rows.
            if tokens.has(&["validate", "constraint"]) || tokens.word(at + 1) == "attach" {
                continue;
            }
            let spares_readers =
                tokens.word(0) == "create" || tokens.lead_in(*at)[1] == "references" || tokens.has(&["concurrently"]);
            route.plan.keys.extend(keys.table(
                &facts.space.0,
                if spares_readers { Users::Writers } else { Users::All },
                true,
            ));
        }
        for at in tokens.places().filter(|_| matches!(tokens.word(0), "grant" | "revoke")) {
            let table = tokens.qualified(at).and_then(|(schema, name)| scope.table(schema, name));
            if let Some((_, facts)) = table.filter(|(relation, _)| relation.may_be_lifted) {
                route.plan.keys.extend(keys.table(&facts.space.0, Users::Writers, true));
            }
        }
        // A change to a temporary object needs no key. If this guesses wrong, the triggers say so.
        let is_temporary = (1..4).any(|at| matches!(tokens.word(at), "temp" | "temporary"));
        let makes_relation = tokens.word(0) == "create" && !tokens.has(&["index"]);
        route.alters_schema = !is_temporary && (known || makes_relation || subjects.is_empty());
        route.plan.keys.extend(route.alters_schema.then(keys::catalog_key));
    }
}

/// Whether these needs show that a statement changed the schema, in a function perhaps.
pub fn alters_schema(needs: &[(Basis, Need)]) -> bool {
    needs.contains(&keys::catalog_key())
}
