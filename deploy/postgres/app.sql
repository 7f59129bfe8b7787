-- A cluster that begins empty needs the same roles and the same owner on every server.
\getenv password APP_PASSWORD
create role app login password :'password';
alter database app owner to app;
