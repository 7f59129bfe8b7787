//! What sort of statement it is, from its leading words.

use sidecar::engine::Refusal;

use super::server::{self, DatabaseStatement};
use super::tokens::{Class, Source, Tokens};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    Empty,
    /// The scanner could not read it, or it is several statements. The server must turn it down.
    Unreadable,
    Begin,
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    /// SET or RESET.
    Setting,
    DiscardAll,
    /// It touches no replicated row: SHOW, VACUUM, NOTIFY, CREATE TABLESPACE and the like.
    Local,
    /// FETCH, MOVE or SET CONSTRAINTS: it goes on with work that an earlier statement began.
    Continuation,
    Listen(Vec<u8>),
    /// PREPARE, with the statement's name.
    Prepare(Vec<u8>),
    Execute(Vec<u8>),
    /// Of one statement, or of all.
    Deallocate(Option<Vec<u8>>),
    Query,
    /// DO or CALL.
    Procedure,
    CopyIn,
    Lock,
    Schema {
        concurrently: bool,
    },
    /// A change to roles, or to a database's settings or grants. It fires no event trigger.
    Roles,
    Database(DatabaseStatement),
    Refused(Refusal),
}

pub(super) const ON_EACH_SERVER: &str = "Run it on each region's server directly.";

fn refused(reason: &str, way_out: &str) -> Kind {
    Kind::Refused(Refusal::new(reason, way_out))
}

pub(super) fn classify(source: &Source, tokens: &Tokens, sidecar_account: &str) -> Kind {
    let last_name = || tokens.name(tokens.0.len() - 1).unwrap_or_default().to_string();
    let second_name = || source.encode(tokens.name(1).unwrap_or_default());
    let chain = tokens.has(&["and", "chain"]);
    match [tokens.word(0), tokens.word(1)] {
        _ if tokens.0.is_empty() => Kind::Empty,
        ["commit" | "rollback", "prepared"] => two_phase(),
        ["prepare", "transaction"] if tokens.0.len() == 3 => two_phase(),
        ["begin" | "start", _] => Kind::Begin,
        ["commit" | "end", _] if ends_transaction(tokens) => Kind::Commit { chain },
        ["commit" | "end", _] => Kind::Unreadable,
        ["rollback", _] if tokens.has(&["to"]) => Kind::RollbackTo(last_name()),
        ["rollback" | "abort", _] => Kind::Rollback { chain },
        ["savepoint", _] => Kind::Savepoint(last_name()),
        ["release", _] => Kind::Release(last_name()),
        ["set", "constraints"] | ["fetch" | "move", _] => Kind::Continuation,
        ["set" | "reset", _] => Kind::Setting,
        ["discard", "all"] => Kind::DiscardAll,
        ["show" | "discard" | "close" | "notify" | "unlisten" | "load" | "checkpoint", _] => Kind::Local,
        ["vacuum" | "analyze" | "analyse" | "cluster" | "reindex", _] => Kind::Local,
        ["deallocate", _] => Kind::Deallocate((!tokens.has(&["all"])).then(|| source.encode(&last_name()))),
        ["listen", _] => Kind::Listen(second_name()),
        ["prepare", _] => Kind::Prepare(second_name()),
        ["execute", _] => Kind::Execute(second_name()),
        ["do" | "call", _] => Kind::Procedure,
        ["lock", _] => Kind::Lock,
        ["copy", _] if copies_in(tokens) && !writes_catalog(tokens) => Kind::CopyIn,
        _ if alters_large_object(tokens) => Kind::Query,
        [
            "create" | "alter" | "drop" | "grant" | "revoke" | "comment" | "security" | "refresh" | "import"
            | "reassign",
            _,
        ] => classify_definition(source, tokens, sidecar_account),
        _ if writes_catalog(tokens) => Kind::Refused(super::hazard::catalog_writes()),
        _ => Kind::Query,
    }
}

fn two_phase() -> Kind {
    refused("two-phase commit by clients is not supported", "Use a plain COMMIT.")
}

/// The proxy commits in the client's place, so it must not take a misspelt COMMIT for one.
fn ends_transaction(tokens: &Tokens) -> bool {
    let skip = 1 + usize::from(matches!(tokens.word(1), "work" | "transaction"));
    let rest: Vec<_> = (skip..tokens.0.len()).map(|at| tokens.word(at)).collect();
    matches!(rest[..], [] | ["and", "chain"] | ["and", "no", "chain"])
}

fn copies_in(tokens: &Tokens) -> bool {
    let depths = tokens.depths();
    let direction = tokens.places().find(|at| depths[*at] == 0 && matches!(tokens.word(*at), "from" | "to"));
    direction.is_some_and(|at| tokens.word(at) == "from")
}

/// No event trigger sees what such a statement makes.
pub(super) fn explains_creation(tokens: &Tokens) -> bool {
    let creates = |at| match tokens.word(at) {
        "into" => !matches!(tokens.before(at, 1), "insert" | "merge"),
        word => word == "create" && !matches!(tokens.word(at + 1), "temp" | "temporary"),
    };
    tokens.word(0) == "explain"
        && (tokens.has(&["analyze"]) || tokens.has(&["analyse"]))
        && tokens.places().any(creates)
}

/// It is a write to those objects, and no schema change.
pub(super) fn alters_large_object(tokens: &Tokens) -> bool {
    match tokens.word(0) {
        "grant" | "revoke" | "comment" => tokens.has(&["on", "large", "object"]),
        _ => tokens.matches(0, &["alter", "large", "object"]),
    }
}

/// Whether the name that ends at a place is that of a table being written.
pub(super) fn is_target(tokens: &Tokens, at: usize) -> bool {
    tokens.word(at + 1) != "."
        && match tokens.lead_in(at) {
            ["insert" | "merge", "into"] | ["delete", "from"] | ["", "copy"] => true,
            [before, "update"] => !matches!(before, "for" | "key" | "do" | "then"),
            _ => false,
        }
}

/// Statistics are left out, as they are each region's own.
pub(super) fn is_catalog(name: &str) -> bool {
    const CATALOGS: &str = "aggregate am amop amproc attrdef attribute auth_members authid cast class collation constraint \
        conversion database db_role_setting default_acl depend description enum event_trigger extension \
        foreign_data_wrapper foreign_server foreign_table index inherits init_privs language largeobject \
        largeobject_metadata namespace opclass operator opfamily parameter_acl partitioned_table policy proc publication \
        publication_namespace publication_rel range rewrite seclabel sequence shdepend shdescription shseclabel \
        statistic_ext subscription tablespace transform trigger ts_config ts_config_map ts_dict ts_parser ts_template \
        type user_mapping";
    name.strip_prefix("pg_").is_some_and(|name| CATALOGS.split(' ').any(|catalog| catalog == name))
}

fn writes_catalog(tokens: &Tokens) -> bool {
    let is_catalog = |(schema, name): (Option<&str>, &str)| match schema {
        Some(schema) => matches!(schema, "pg_catalog" | "pg_rowhome" | "rowhome" | "rowhome_private"),
        None => is_catalog(name),
    };
    (tokens.word(0) != "copy" || copies_in(tokens))
        && tokens.places().any(|at| {
            is_target(tokens, at) && tokens.qualified(at).is_some_and(is_catalog) && !sets_statistics(tokens, at)
        })
}

/// Whether it updates the table that ends at a place in nothing but the planner's statistics, as ANALYZE would.
fn sets_statistics(tokens: &Tokens, at: usize) -> bool {
    if tokens.name(at) != Some("pg_class") || tokens.word(0) != "update" {
        return false;
    }
    let depths = tokens.depths();
    let ends = |it: usize| depths[it] == 0 && matches!(tokens.word(it), "where" | "returning");
    let mut columns = (at..tokens.0.len())
        .take_while(|it| !ends(*it))
        .filter(|it| depths[*it] == 0 && matches!(tokens.word(*it), "set" | ","));
    columns.all(|it| matches!(tokens.name(it + 1), Some("reltuples" | "relpages" | "relallvisible" | "relallfrozen")))
}

fn classify_definition(source: &Source, tokens: &Tokens, sidecar_account: &str) -> Kind {
    let on = tokens.find(&["on"]).filter(|_| matches!(tokens.word(0), "grant" | "revoke" | "comment" | "security"));
    let object = on.map_or(1, |on| on + 1);
    let is_grant = matches!(tokens.word(0), "grant" | "revoke");
    if let Some(refusal) = ambiguity(source, tokens) {
        return Kind::Refused(refusal);
    }
    let names = |name: &str| tokens.places().any(|at| tokens.name(at) == Some(name));
    let takes_sidecars_objects = match [tokens.word(0), tokens.word(1)] {
        ["drop" | "alter", "schema"] => ["rowhome", "pg_rowhome", "rowhome_private"].into_iter().any(names),
        ["drop" | "alter", "extension" | "language"] => names("plpgsql"),
        ["drop" | "reassign", "owned"] => {
            (3..tokens.find(&["to"]).unwrap_or(tokens.0.len())).any(|at| tokens.name(at) == Some(sidecar_account))
        }
        _ => false,
    };
    if takes_sidecars_objects {
        return refused("this would take the sidecar's own objects with it", "Name the objects one by one.");
    }
    match [tokens.word(object), tokens.word(object + 1)] {
        // In a GRANT, these may also be the names of tables.
        [_, "to" | "from" | "," | "."] if is_grant && on.is_some() => Kind::Schema { concurrently: false },
        ["database", _] => server::classify(source, tokens),
        ["tablespace", _] => Kind::Local,
        ["system" | "parameter" | "subscription", _] | ["event", "trigger"] => {
            refused("this acts on one server, not on the replicated database", ON_EACH_SERVER)
        }
        ["large", "object"] => refused("a large object's security label is not replicated", ON_EACH_SERVER),
        ["user", "mapping"] => Kind::Schema { concurrently: false },
        ["role" | "user" | "group", _] if tokens.word(0) != "create" && changes(tokens, sidecar_account) => {
            refused("the sidecar's own account belongs to its server", ON_EACH_SERVER)
        }
        ["role" | "user" | "group", _] => Kind::Roles,
        _ if tokens.word(0) == "reassign" || (is_grant && on.is_none()) => Kind::Roles,
        _ => Kind::Schema { concurrently: concurrently(tokens).is_some() },
    }
}

fn changes(tokens: &Tokens, account: &str) -> bool {
    let mut subjects = if tokens.word(0) == "drop" { tokens.places() } else { 2..3 };
    subjects.any(|at| tokens.name(at) == Some(account) && (tokens.word(0) == "drop" || tokens.word(3) != "set"))
}

/// Where a statement that cannot run inside a transaction says so.
pub(super) fn concurrently(tokens: &Tokens) -> Option<usize> {
    let at = tokens.find(&["concurrently"])?;
    (tokens.before(at, 1) == "index" || tokens.has(&["detach", "partition"])).then_some(at)
}

/// The word for a moment that a string literal holds, as in 'now()' or 'today 10:00 UTC'.
fn moment(literal: &str) -> Option<&'static str> {
    let inside = literal.trim_start_matches(['e', 'E']).to_lowercase();
    let words: Vec<_> = inside.split(|it: char| !it.is_alphabetic()).filter(|word| !word.is_empty()).collect();
    let is_time = words.len() == 1 || words.len() <= 3 && inside.contains(':');
    ["now", "today", "tomorrow", "yesterday"].into_iter().find(|word| is_time && words.contains(word))
}

/// What would mean something else when another region repeats the statement.
fn ambiguity(source: &Source, tokens: &Tokens) -> Option<Refusal> {
    let is_data = tokens.word(0) == "comment"
        || tokens.word(1) == "type"
        || matches!(tokens.word(1), "role" | "user" | "database")
        || tokens.has(&["as", "select"]) && tokens.has(&["table"]);
    // Those are logged as they came out.
    let bounds = super::portable::computed_bounds(tokens).unwrap_or_default();
    let is_routine = tokens.has(&["function"]) || tokens.has(&["procedure"]) || tokens.word(1) == "routine";
    let may_set = (is_routine || matches!(tokens.word(1), "role" | "user" | "database")) && !tokens.has(&["atomic"]);
    tokens.places().filter(|at| !bounds.contains(at)).find_map(|at| {
        let token = &tokens.0[at];
        let literal = moment(if token.class == Class::Text { &source.text[token.span.clone()] } else { "" });
        let stays_text = tokens.word(at + 1) == "::" && matches!(tokens.word(at + 2), "text" | "varchar" | "character");
        let opener = (0..at)
            .rev()
            .take_while(|_| literal.is_some())
            .find(|at| tokens.0[*at].class != Class::Text && tokens.word(*at) != ",");
        let is_body = tokens.before(at, 1) == "as";
        let is_listed =
            opener.is_some_and(|at| matches!([tokens.before(at, 1), tokens.word(at)], ["in", "("] | ["array", "["]));
        if let Some(literal) = literal.filter(|_| !(stays_text || is_listed || is_body || is_data)) {
            let way_out = format!("Use now() or current_date for a time, and '{literal}'::text for text.");
            return Some(Refusal::new(format!("each region would read '{literal}' as another moment"), way_out));
        }
        let is_carried = is_routine && matches!(tokens.before(at, 1), "search_path" | "timezone" | "datestyle");
        if tokens.matches(at, &["from", "current"]) && may_set && !is_carried {
            return Some(Refusal::new(
                "FROM CURRENT is another value where the statement is repeated",
                "Write the value.",
            ));
        }
        if tokens.matches(at, &["set", "role"]) && is_routine && may_set {
            return Some(Refusal::new(
                "a function's SET ROLE cannot be repeated in other regions",
                "Use SECURITY DEFINER.",
            ));
        }
        let names_role =
            matches!(tokens.before(at, 1), "to" | "from" | "authorization" | "by" | "role" | "user" | "for");
        (token.is("session_user") && names_role)
            .then(|| Refusal::new("SESSION_USER is another role where the statement is repeated", "Name the role."))
    })
}
