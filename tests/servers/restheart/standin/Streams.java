package standin;

import com.mongodb.client.model.changestream.ChangeStreamDocument;
import com.mongodb.client.model.changestream.FullDocument;
import io.undertow.Handlers;
import io.undertow.server.HttpHandler;
import io.undertow.websockets.core.AbstractReceiveListener;
import io.undertow.websockets.core.WebSockets;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.function.BiConsumer;
import java.util.function.BooleanSupplier;
import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonString;
import org.restheart.utils.BsonUtils;

/**
 * Change streams, as server-sent events and on WebSockets. As in RESTHeart, requests share a cursor
 * if their paths, variables and JSON modes have the same hash code, equal or not.
 */
final class Streams {
  /** `send` takes an event's text and its id. */
  private record Listener(BooleanSupplier isOpen, BiConsumer<String, String> send) {}

  private static final Map<Integer, List<Listener>> CURSORS = new HashMap<>();

  private Streams() {}

  static void open(Call call) {
    var request = call.request();
    var stages = Pipelines.stages(call, "streams", request.getChangeStreamOperation());
    HttpHandler handler;
    if ("websocket".equalsIgnoreCase(request.getHeader("Upgrade"))) {
      handler =
          Handlers.websocket(
              (exchange, channel) -> {
                channel.getReceiveSetter().set(new AbstractReceiveListener() {});
                channel.resumeReceives();
                BiConsumer<String, String> send =
                    (text, id) -> WebSockets.sendText(text, channel, null);
                listen(call, stages, new Listener(channel::isOpen, send));
              });
    } else if (Objects.toString(request.getHeader("Accept")).contains("text/event-stream")) {
      handler =
          Handlers.serverSentEvents(
              (connection, lastId) -> {
                BiConsumer<String, String> send =
                    (text, id) -> connection.send(text, "change", id, null);
                listen(call, stages, new Listener(connection::isOpen, send));
              });
    } else {
      throw Errors.refusal(400, "a change stream needs a WebSocket or server-sent events");
    }
    call.response().setCustomSender(() -> {});
    try {
      handler.handleRequest(request.getExchange());
    } catch (Exception failure) {
      throw new IllegalStateException(failure);
    }
  }

  private static synchronized void listen(Call call, List<BsonDocument> stages, Listener listener) {
    var request = call.request();
    var key = Objects.hash(request.getPath(), request.getAggregationVars(), request.getJsonMode());
    var listeners = CURSORS.computeIfAbsent(key, unused -> new CopyOnWriteArrayList<>());
    listeners.add(listener);
    if (listeners.size() == 1) {
      Thread.startVirtualThread(() -> follow(call, stages, key, listeners));
    }
  }

  private static void follow(
      Call call, List<BsonDocument> stages, int key, List<Listener> listeners) {
    var changes = call.collection().watch(stages).fullDocument(FullDocument.UPDATE_LOOKUP);
    try (var cursor = changes.cursor()) {
      while (listeners.stream().anyMatch(listener -> listener.isOpen().getAsBoolean())) {
        var change = cursor.tryNext();
        if (change != null) {
          var text = BsonUtils.toJson(event(change), call.request().getJsonMode());
          listeners.forEach(it -> it.send().accept(text, change.getResumeToken().toJson()));
        } else if (cursor.getServerCursor() == null) {
          break;
        }
      }
    } finally {
      synchronized (Streams.class) {
        CURSORS.remove(key);
      }
    }
  }

  private static BsonDocument event(ChangeStreamDocument<BsonDocument> change) {
    var event = new BsonDocument();
    if (change.getFullDocument() != null) {
      event.put("fullDocument", change.getFullDocument());
    }
    if (change.getDocumentKey() != null) {
      event.put("documentKey", change.getDocumentKey());
    }
    var update = change.getUpdateDescription();
    if (update != null) {
      var removed = new BsonArray(update.getRemovedFields().stream().map(BsonString::new).toList());
      var description = new BsonDocument("updatedFields", update.getUpdatedFields());
      event.put("updateDescription", description.append("removedFields", removed));
    }
    return event.append("operationType", new BsonString(change.getOperationTypeString()));
  }
}
