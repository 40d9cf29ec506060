package standin;

import com.mongodb.MongoBulkWriteException;
import com.mongodb.MongoException;
import com.mongodb.client.MongoClient;
import com.mongodb.client.MongoClients;
import io.undertow.server.HttpServerExchange;
import java.io.IOException;
import java.util.Map;
import java.util.function.Consumer;
import java.util.function.Function;
import org.bson.BSONException;
import org.restheart.exchange.BadRequestException;
import org.restheart.exchange.MongoRequest;
import org.restheart.exchange.MongoResponse;
import org.restheart.plugins.Inject;
import org.restheart.plugins.OnInit;
import org.restheart.plugins.RegisterPlugin;
import org.restheart.plugins.Service;

/**
 * A stand-in for RESTHeart's MongoDB plugin, with every database mounted at the root.
 *
 * <p>RESTHeart's own code decides what a path, a query and a body mean, and writes the JSON. This
 * package only carries out the operations, unsafe habits included. What it does not imitate is 501.
 */
@RegisterPlugin(
    name = "standIn",
    description = "stands in for restheart-mongodb in docgate's tests",
    defaultURI = "/",
    priority = Integer.MIN_VALUE)
public final class StandIn implements Service<MongoRequest, MongoResponse> {
  @Inject("config")
  private Map<String, Object> config;

  private MongoClient client;

  @OnInit
  public void connect() {
    client = MongoClients.create((String) config.get("mongodb"));
  }

  @Override
  public void handle(MongoRequest request, MongoResponse response) throws IOException {
    if (request.isOptions()) {
      handleOptions(request);
      return;
    }
    response.setContentTypeAsJson();
    try {
      Parameters.read(request, response);
      dispatch(new Call(request, response, client));
    } catch (BadRequestException refusal) {
      response.setInError(refusal.getStatusCode(), refusal.getMessage(), refusal.getCause());
    } catch (MongoBulkWriteException partial) {
      Bulk.answerPartial(request, response, partial);
    } catch (MongoException failure) {
      response.setInError(Errors.status(failure.getCode()), Errors.message(failure));
    } catch (BSONException invalid) {
      response.setInError(400, "Invalid BSON: " + invalid.getMessage());
    } catch (RuntimeException failure) {
      response.setInError(500, "the request failed", failure);
    }
  }

  private static void dispatch(Call call) throws IOException {
    Metadata.load(call);
    Passwords.guard(call);
    var type = call.request().getType();
    switch (call.request().getMethod() + " " + type) {
      case "GET COLLECTION", "GET FILES_BUCKET" -> Reads.list(call);
      case "GET COLLECTION_SIZE", "GET FILES_BUCKET_SIZE" -> Reads.size(call);
      case "GET DOCUMENT", "GET FILE" -> Reads.document(call);
      case "GET COLLECTION_INDEXES" -> Reads.indexes(call);
      case "GET AGGREGATION" -> Pipelines.aggregate(call);
      case "GET CHANGE_STREAM" -> Streams.open(call);
      case "GET DB" -> Metadata.list(call);
      case "GET DB_SIZE" -> Metadata.size(call);
      case "POST SCHEMA_STORE" -> Writes.post(call);
      case "POST COLLECTION" -> {
        if (call.content().isArray()) {
          Bulk.post(call);
        } else {
          Writes.post(call);
        }
      }
      case "PUT DOCUMENT", "PATCH DOCUMENT" -> Writes.byId(call);
      case "DELETE DOCUMENT" -> Writes.delete(call);
      case "PATCH BULK_DOCUMENTS" -> Bulk.patch(call);
      case "DELETE BULK_DOCUMENTS" -> Bulk.delete(call);
      case "POST FILES_BUCKET" -> Files.post(call);
      case "PUT FILE", "PATCH FILE" -> Files.byId(call);
      case "DELETE FILE" -> Files.delete(call);
      case "GET FILE_BINARY" -> Files.download(call);
      case "GET DB_META", "GET COLLECTION_META", "GET FILES_BUCKET_META" -> Metadata.get(call);
      case "PUT DB", "PUT COLLECTION", "PUT FILES_BUCKET", "PUT SCHEMA_STORE" ->
          Metadata.write(call);
      case "PATCH DB", "PATCH COLLECTION", "PATCH FILES_BUCKET" -> Metadata.write(call);
      case "DELETE DB", "DELETE COLLECTION", "DELETE FILES_BUCKET" -> Metadata.delete(call);
      case "GET ROOT", "GET ROOT_SIZE", "DELETE BULK_FILES" -> throw Errors.notImitated(type.name());
      default -> {
        if (type.name().matches(".*(INDEX|SCHEMA|SESSION|TRANSACTION).*")) {
          throw Errors.notImitated(type.name());
        }
        throw Errors.refusal(405, "method not allowed");
      }
    }
  }

  @Override
  public Consumer<HttpServerExchange> requestInitializer() {
    return exchange -> MongoRequest.init(exchange, "/", "*");
  }

  @Override
  public Consumer<HttpServerExchange> responseInitializer() {
    return MongoResponse::init;
  }

  @Override
  public Function<HttpServerExchange, MongoRequest> request() {
    return MongoRequest::of;
  }

  @Override
  public Function<HttpServerExchange, MongoResponse> response() {
    return MongoResponse::of;
  }
}
