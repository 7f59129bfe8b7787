import java.io.ByteArrayInputStream;
import java.net.URI;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.sql.Statement;
import java.sql.Types;
import java.util.stream.IntStream;

/** MariaDB Connector/J in three regions at once, with client-side and server-side prepared statements. */
public final class MariaDbJdbc {
  private MariaDbJdbc() {}

  private static Connection connect(String url, String options) throws SQLException {
    var parts = URI.create(url);
    var account = parts.getUserInfo().split(":");
    var address = "jdbc:mariadb://" + parts.getHost() + ":" + parts.getPort() + parts.getPath();
    return DriverManager.getConnection(address + "?" + options, account[0], account[1]);
  }

  private static void check(boolean holds, String what) {
    if (!holds) {
      throw new AssertionError(what);
    }
  }

  private static long value(Connection connection, String sql) throws SQLException {
    try (var statement = connection.createStatement(); var rows = statement.executeQuery(sql)) {
      check(rows.next(), sql);
      return rows.getLong(1);
    }
  }

  private static void work(String url, int region) throws SQLException {
    String[] options = {"useServerPrepStmts=true", "rewriteBatchedStatements=true", "useCompression=true"};
    try (var connection = connect(url, options[region])) {
      // The driver works the keys out from the first one and the increment.
      var insert = connection.prepareStatement("insert into item (v) values (?), (?), (?)", Statement.RETURN_GENERATED_KEYS);
      for (int at = 1; at <= 3; at++) {
        insert.setInt(at, 10 * region + at);
      }
      insert.executeUpdate();
      var keys = insert.getGeneratedKeys();
      check(keys.next(), "a first key");
      long first = keys.getLong(1);
      long step = value(connection, "select @@auto_increment_increment");
      for (int at = 0; at < 3; at++) {
        check(value(connection, "select v from item where id = " + (first + at * step)) == 10 * region + at + 1, "a key");
      }

      var batch = connection.prepareStatement("insert into item (v, data) values (?, ?)", Statement.RETURN_GENERATED_KEYS);
      for (int at = 0; at < 4; at++) {
        batch.setInt(1, 100 + 10 * region + at);
        batch.setBinaryStream(2, new ByteArrayInputStream(new byte[70_000]));
        batch.addBatch();
      }
      batch.executeBatch();
      keys = batch.getGeneratedKeys();
      for (int at = 0; at < 4; at++) {
        check(keys.next(), "a key for each row");
        check(value(connection, "select v from item where id = " + keys.getLong(1)) == 100 + 10 * region + at, "a batch key");
      }

      connection.setAutoCommit(false);
      connection.setTransactionIsolation(Connection.TRANSACTION_READ_COMMITTED);
      var add = connection.prepareCall("{call add_to_total(?, ?)}");
      for (int turn = 0; turn < 5; turn++) {
        var savepoint = connection.setSavepoint();
        connection.createStatement().executeUpdate("update total set n = -1");
        connection.rollback(savepoint);
        add.setInt(1, 2);
        add.registerOutParameter(2, Types.INTEGER);
        add.execute();
        check(add.getInt(2) == value(connection, "select n from total"), "an out parameter");
        connection.commit();
      }
    }
  }

  public static void main(String[] urls) throws SQLException {
    try (var connection = connect(urls[0], "allowMultiQueries=true")) {
      connection.createStatement().execute("""
          create table item (id bigint auto_increment primary key, v int, data mediumblob);
          create table total (id int primary key, n int); insert into total values (1, 0);
          create procedure add_to_total(amount int, out sum int) begin
            update total set n = n + amount; select n into sum from total;
          end""");
      IntStream.range(0, 3).parallel().forEach(region -> {
        try {
          work(urls[region], region);
        } catch (SQLException error) {
          throw new AssertionError(error);
        }
      });
      check(value(connection, "select n from total") == 30, "the total");
      check(value(connection, "select sum(length(data)) from item") == 12 * 70_000, "the streams");
      check(connection.getMetaData().getPrimaryKeys("app", null, "item").next(), "the metadata");
    }
    System.out.println("ok");
  }
}
