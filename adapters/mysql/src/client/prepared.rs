//! Prepared statements, of the binary protocol and of SQL's PREPARE. The server has them; the proxy keeps what they say.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use colorstore::Sight;
use mysql_async::consts::Command;
use sidecar::transaction::Failure;

use super::conduit::Request;
use super::session::Session;
use super::wire::Fields;
use super::{errors, parameters};
use crate::calls;
use crate::statement::{Kind, Parameters, Span, Statement};

/// MariaDB's name for the statement that was prepared last.
const LATEST: u32 = u32::MAX;
const IMMEDIATE: &str = "rowhome_immediate";

struct Prepared {
    statement: Arc<Statement>,
    parameter_count: usize,
    /// A client sends them once, and the server may never have seen that packet.
    types: Vec<u8>,
    /// Kept until the statement runs, which it may have to do twice.
    long_data: Vec<Bytes>,
    has_overflowed: bool,
}

/// The server's own limit on prepared statements bounds these.
#[derive(Default)]
pub struct Definitions {
    by_id: HashMap<u32, Prepared>,
    by_name: HashMap<String, Arc<Statement>>,
    latest: Option<u32>,
    long_bytes: usize,
}

fn weight(packet: &Bytes) -> usize {
    packet.len() + size_of::<Bytes>()
}

impl Definitions {
    fn id(&self, fields: &mut Fields) -> Option<u32> {
        fields.int(4).map(|id| self.latest.filter(|_| id as u32 == LATEST).unwrap_or(id as u32))
    }

    fn take_long_data(&mut self, id: u32) -> (Vec<Bytes>, bool) {
        let taken = self
            .by_id
            .get_mut(&id)
            .map(|it| (std::mem::take(&mut it.long_data), std::mem::take(&mut it.has_overflowed)));
        let taken = taken.unwrap_or_default();
        self.long_bytes -= taken.0.iter().map(weight).sum::<usize>();
        taken
    }

    /// A session may have twice the largest packet waiting.
    pub fn add_long_data(&mut self, packet: Bytes, packet_bytes_max: usize) {
        let mut fields = Fields(&packet[1..]);
        let Some((id, prepared)) = self.id(&mut fields).and_then(|id| Some((id, self.by_id.get_mut(&id)?))) else {
            return;
        };
        prepared.has_overflowed |= self.long_bytes + weight(&packet) > 2 * packet_bytes_max;
        if !prepared.has_overflowed {
            self.long_bytes += weight(&packet);
            prepared.long_data.push([&packet[..1], &id.to_le_bytes(), fields.0].concat().into());
        }
    }

    pub fn reset(&mut self, mut fields: Fields) -> Option<u32> {
        self.id(&mut fields).inspect(|id| drop(self.take_long_data(*id)))
    }

    pub fn close(&mut self, fields: Fields) -> Option<u32> {
        self.reset(fields).filter(|id| self.by_id.remove(id).is_some())
    }

    /// Stored code may have prepared something else under any name.
    pub fn forget_named(&mut self) {
        self.by_name.clear();
    }
}

impl Session<'_> {
    async fn admit_to_prepare(&mut self, text: &[u8]) -> Result<Statement, Failure> {
        self.follow_settings().await?;
        let (statement, _) = self.read(text, false)?;
        if let Kind::Refused(refusal) = &statement.kind {
            return Err(Failure::Refused(refusal.clone()));
        }
        self.admit(&statement, |_, _| Sight::SCHEMA).await?;
        Ok(statement)
    }

    pub async fn prepare(&mut self, text: &[u8]) -> Result<(), Failure> {
        self.definitions.latest = None;
        let statement = Arc::new(self.admit_to_prepare(text).await?);
        let packet = [&[Command::COM_STMT_PREPARE as u8][..], &statement.text()].concat();
        let request = Request { names: statement.rewrite.names.clone(), ..Request::of(packet.into()) };
        if let Some((id, parameter_count)) = self.conduit.relay_prepare(&request, true).await? {
            let prepared = Prepared {
                statement,
                parameter_count,
                types: Vec::new(),
                long_data: Vec::new(),
                has_overflowed: false,
            };
            self.definitions.by_id.insert(id, prepared);
            self.definitions.latest = Some(id);
        }
        Ok(())
    }

    pub async fn execute_prepared(&mut self, mut fields: Fields<'_>) -> Result<(), Failure> {
        let id = self.definitions.id(&mut fields).ok_or_else(errors::malformed)?;
        let (mut packets, has_overflowed) = self.definitions.take_long_data(id);
        if has_overflowed {
            return Err(errors::as_server(
                1105,
                "HY000",
                "Parameters sent as long data are longer than 'max_allowed_packet' allows",
            ));
        }
        self.follow_settings().await?;
        let Some(prepared) = self.definitions.by_id.get_mut(&id) else {
            let step =
                if self.life.database.version().is_mariadb() { "mysqld_stmt_execute" } else { "mysql_stmt_precheck" };
            return Err(errors::as_server(
                1243,
                "HY000",
                &format!("Unknown prepared statement handler ({id}) given to {step}"),
            ));
        };
        let bound = parameters::bind(
            id,
            fields,
            prepared.parameter_count,
            &mut prepared.types,
            &packets,
            &self.settings.charset,
        );
        let (packet, values) = bound.ok_or_else(errors::malformed)?;
        packets.push(packet);
        let statement = prepared.statement.clone();
        let request =
            Request { packets, names: statement.rewrite.names.clone(), is_binary: true, ..Request::default() };
        let parameters = Parameters::new(&statement.tokens, values);
        self.resolve_and_execute(statement, request, parameters).await
    }

    /// Prepares what an expression gives, under a name. Leaves the server's reply.
    async fn prepare_named(&mut self, outer: &Statement, source: &Span, name: &[u8], key: &str) -> Result<(), Failure> {
        self.definitions.by_name.remove(key);
        let charset = self.settings.charset.clone();
        let text = self.evaluate(outer, std::slice::from_ref(source), &Parameters::default(), &charset).await?;
        let statement = self.admit_to_prepare(text.get(0).unwrap_or(b"NULL")).await?;
        let [set_source, prepare] = calls::prepare(name, &statement.text(), &charset);
        self.conduit.server.send(set_source);
        self.conduit.relay(&Request::query(prepare), true).await?;
        if self.conduit.reply.error_code().is_none() {
            self.definitions.by_name.insert(key.into(), Arc::new(statement));
        }
        Ok(())
    }

    /// Runs a statement, or the one that it says to execute.
    pub async fn resolve_and_execute(
        &mut self,
        outer: Arc<Statement>,
        mut request: Request,
        mut parameters: Parameters,
    ) -> Result<(), Failure> {
        let tokens = &outer.tokens;
        let named = match &outer.kind {
            Kind::Prepare { name, source } => return self.prepare_named(&outer, source, tokens.bytes(1), name).await,
            Kind::Deallocate(name) => self.definitions.by_name.remove(name).and(None),
            Kind::Execute { name, arguments } => {
                self.definitions.by_name.get(name).map(|inner| (inner.clone(), arguments))
            }
            Kind::ExecuteImmediate { source, arguments } => {
                self.prepare_named(&outer, source, IMMEDIATE.as_bytes(), IMMEDIATE).await?;
                let Some(inner) = self.definitions.by_name.remove(IMMEDIATE) else { return Ok(()) };
                request = Request::query(
                    [b"execute ", IMMEDIATE.as_bytes(), b" ", &tokens.text[tokens.place(source.end..tokens.count())]]
                        .concat(),
                );
                Some((inner, arguments))
            }
            _ => None,
        };
        let mut statement = outer.clone();
        if let Some((inner, arguments)) = named {
            if arguments.iter().any(|argument| argument.len() > 2) {
                return Err(errors::refused(
                    "the proxy cannot tell what an expression after USING does",
                    "Put its value in a variable first.",
                ));
            }
            let charset = self.settings.charset.clone();
            let values = if arguments.is_empty() {
                Default::default()
            } else {
                self.evaluate(&outer, arguments, &parameters, &charset).await?
            };
            let literals = values
                .0
                .iter()
                .map(|value| value.as_deref().map_or(Some(b"null".into()), |it| parameters::text(it, &charset)));
            parameters = Parameters::new(&inner.tokens, literals.collect());
            (request.names, request.is_disguised) = (inner.rewrite.names.clone(), inner.lists_internals());
            statement = inner;
        }
        if matches!(statement.kind, Kind::Schema(_)) && !parameters.is_empty() {
            let text =
                statement.tokens.render(0..statement.tokens.count(), &parameters).unwrap_or_else(|| statement.text());
            statement = Arc::new(self.read(&text, false)?.0);
        }
        if matches!(statement.kind, Kind::Schema(_)) && statement.database != self.settings.database {
            return Err(errors::refused(
                "this schema change was prepared with another default database",
                "Prepare it again.",
            ));
        }
        self.transaction.attribute(statement.clone());
        self.execute(&statement, &request, &parameters).await
    }
}
