//! Where a simple statement's key values stand.

use pg_query::NodeEnum;
use pg_query::protobuf::{AExprKind, BoolExprType, LockClauseStrength, Node, OnConflictAction, RangeVar};

use super::tokens::{Class, Source, Tokens};

#[derive(Clone, Copy, Debug)]
pub(super) enum Operand {
    Literal { token: usize, negated: bool },
    Parameter(usize),
    Unknown,
}

#[derive(Debug)]
pub(super) enum Verb {
    /// With no column list, the values are in the table's order.
    Insert {
        columns: Vec<String>,
        rows: Vec<Vec<Operand>>,
    },
    Update {
        set: Vec<String>,
    },
    Delete,
    Read,
    Lock {
        shared: bool,
    },
}

#[derive(Debug)]
pub struct Shape {
    pub(super) verb: Verb,
    pub(super) schema: Option<String>,
    pub(super) table: String,
    /// Columns that the WHERE holds to one of these values.
    pub(super) conditions: Vec<(String, Vec<Operand>)>,
    /// It writes or locks nothing but the rows that it names.
    pub(super) simple: bool,
}

impl Shape {
    pub(super) fn of(source: &Source, tokens: &Tokens) -> Option<Self> {
        (tokens.0.len() <= super::PARSED_TOKENS_MAX).then_some(())?;
        Reader(tokens).shape(super::parse(&source.scannable(), tokens.0.len())?)
    }
}

fn strings(nodes: &[Node]) -> impl DoubleEndedIterator<Item = &str> {
    nodes.iter().map(|node| match &node.node {
        Some(NodeEnum::String(string)) => string.sval.as_str(),
        Some(NodeEnum::ResTarget(target)) => target.name.as_str(),
        _ => "",
    })
}

fn list(node: &Node) -> &[Node] {
    match &node.node {
        Some(NodeEnum::List(list)) => &list.items,
        _ => std::slice::from_ref(node),
    }
}

struct Reader<'a>(&'a Tokens);

impl Reader<'_> {
    fn shape(&self, node: NodeEnum) -> Option<Shape> {
        let names = |nodes: &[Node]| strings(nodes).map(String::from).collect();
        let (verb, relation, filter, simple): (_, RangeVar, _, _) = match node {
            NodeEnum::UpdateStmt(it) if it.from_clause.is_empty() => {
                (Verb::Update { set: names(&it.target_list) }, it.relation?, it.where_clause, it.with_clause.is_none())
            }
            NodeEnum::DeleteStmt(it) if it.using_clause.is_empty() => {
                (Verb::Delete, it.relation?, it.where_clause, it.with_clause.is_none())
            }
            NodeEnum::InsertStmt(it) => {
                let NodeEnum::SelectStmt(values) = it.select_stmt?.node? else { return None };
                let row = |row: &Node| list(row).iter().map(|value| self.operand(value)).collect();
                let rows: Vec<_> = values.values_lists.iter().map(row).collect();
                let updates = it.on_conflict_clause.is_some_and(|it| it.action() == OnConflictAction::OnconflictUpdate);
                let simple = it.with_clause.is_none() && !updates && !rows.is_empty();
                (Verb::Insert { columns: names(&it.cols), rows }, it.relation?, None, simple)
            }
            NodeEnum::SelectStmt(it) => {
                let [Node { node: Some(NodeEnum::RangeVar(relation)) }] = &it.from_clause[..] else { return None };
                let (relation, clause) = match &it.locking_clause[..] {
                    [] => return self.finish(Verb::Read, relation.clone(), it.where_clause, false),
                    [Node { node: Some(NodeEnum::LockingClause(clause)) }] => (relation.clone(), clause),
                    _ => return None,
                };
                let shared = match clause.strength() {
                    // Its key depends on whether the table has children.
                    LockClauseStrength::LcsForkeyshare => return None,
                    strength => strength == LockClauseStrength::LcsForshare,
                };
                let is_query = |at| matches!(self.0.word(at), "select" | "table" | "with" | "values" | "into");
                let simple = self.0.word(0) == "select" && !self.0.places().skip(1).any(is_query);
                (Verb::Lock { shared }, relation, it.where_clause.filter(|_| it.limit_count.is_none()), simple)
            }
            _ => return None,
        };
        self.finish(verb, relation, filter, simple)
    }

    fn finish(&self, verb: Verb, relation: RangeVar, filter: Option<Box<Node>>, simple: bool) -> Option<Shape> {
        if relation.alias.is_some_and(|alias| !alias.colnames.is_empty()) {
            return None;
        }
        let mut conditions = Vec::new();
        filter.iter().for_each(|filter| self.conditions(filter, &mut conditions));
        let schema = Some(relation.schemaname).filter(|schema| !schema.is_empty());
        Some(Shape { verb, schema, table: relation.relname, conditions, simple })
    }

    fn conditions(&self, filter: &Node, found: &mut Vec<(String, Vec<Operand>)>) {
        match &filter.node {
            Some(NodeEnum::BoolExpr(all)) if all.boolop() == BoolExprType::AndExpr => {
                all.args.iter().for_each(|part| self.conditions(part, found));
            }
            Some(NodeEnum::AExpr(test))
                if matches!(test.kind(), AExprKind::AexprOp | AExprKind::AexprIn) && strings(&test.name).eq(["="]) =>
            {
                let (Some(left), Some(right)) = (&test.lexpr, &test.rexpr) else { return };
                for (column, values) in [(left, right), (right, left)] {
                    let values: Vec<_> = list(values).iter().map(|value| self.operand(value)).collect();
                    if let (Some(NodeEnum::ColumnRef(column)), false) =
                        (&column.node, values.iter().any(|it| matches!(it, Operand::Unknown)))
                    {
                        found.push((strings(&column.fields).next_back().unwrap_or_default().into(), values));
                    }
                }
            }
            _ => {}
        }
    }

    fn operand(&self, node: &Node) -> Operand {
        const KEEPS_VALUE: [&str; 6] = ["int2", "int4", "int8", "text", "varchar", "uuid"];
        match &node.node {
            Some(NodeEnum::ParamRef(parameter)) => Operand::Parameter((parameter.number as usize).wrapping_sub(1)),
            Some(NodeEnum::AConst(constant)) => {
                let first = self.0.0.partition_point(|token| token.span.start < constant.location as usize);
                let negated = self.0.word(first) == "-";
                let token = first + usize::from(negated);
                match self.0.0.get(token).map(|token| token.class) {
                    Some(Class::Text | Class::Number) => Operand::Literal { token, negated },
                    _ => Operand::Unknown,
                }
            }
            Some(NodeEnum::TypeCast(cast)) => match (&cast.arg, &cast.type_name) {
                (Some(value), Some(to))
                    if to.typmods.is_empty()
                        && !matches!(value.node, Some(NodeEnum::TypeCast(_)))
                        && strings(&to.names).next_back().is_some_and(|name| KEEPS_VALUE.contains(&name)) =>
                {
                    self.operand(value)
                }
                _ => Operand::Unknown,
            },
            _ => Operand::Unknown,
        }
    }
}
