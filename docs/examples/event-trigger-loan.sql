-- Lets the account `sidecar` make rowhome's event triggers, as a managed service lets its main account.
create schema rowhome_loan;
create function rowhome_loan.make_event_trigger(name text, event text, function text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  execute format('drop event trigger if exists %1$I;
    create event trigger %1$I on %2$I execute function rowhome_private.%3$I();
    alter event trigger %1$I enable always', name, event, function);
end $$;
revoke all on function rowhome_loan.make_event_trigger from public;
grant usage on schema rowhome_loan to sidecar;
grant execute on function rowhome_loan.make_event_trigger to sidecar;
