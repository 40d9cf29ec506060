package standin;

import com.mongodb.client.MongoCollection;
import com.mongodb.client.model.Filters;
import com.mongodb.client.model.ReplaceOptions;
import java.util.ArrayList;
import java.util.List;
import org.bson.BsonDocument;
import org.bson.BsonInt64;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.restheart.exchange.MongoRequest;
import org.restheart.utils.BsonUtils;

/** Databases and collections, whose properties are kept in `_properties` as RESTHeart keeps them. */
final class Metadata {
  private static final String PROPERTIES = "_properties";

  private Metadata() {}

  /** Gives the request its collection's properties, or refuses it if there is no such collection. */
  static void load(Call call) {
    var request = call.request();
    var name = request.getCollectionName();
    if (name == null || ofDatabase(call) || request.getDBName().equals("_sessions")) {
      return;
    }
    var properties = find(call);
    if (properties == null && names(call).contains(name)) {
      properties = new BsonDocument("_id", new BsonString(name));
    }
    var creating =
        request.isPut()
            && (request.isCollection() || request.isFilesBucket() || request.isSchemaStore());
    if (properties == null && !creating) {
      throw Errors.refusal(404, "collection '" + name + "' does not exist");
    }
    request.setCollectionProps(properties);
  }

  static void get(Call call) {
    var properties = find(call);
    if (properties == null) {
      throw Errors.refusal(404, "there is no _meta");
    }
    call.setEtag(properties.get("_etag"));
    call.answer(200, BsonUtils.unescapeKeys(properties.append("_id", new BsonString("_meta"))));
  }

  /** A database's collections, whatever the `filter`. */
  static void list(Call call) {
    var request = call.request();
    var properties = existing(call);
    var names = served(call);
    var page =
        names.stream()
            .skip((long) (request.getPage() - 1) * request.getPagesize())
            .limit(request.getPagesize())
            .map(name -> describe(call, name))
            .toList();
    call.setEtag(properties.get("_etag"));
    call.answer(200, Envelope.collections(call, properties, page, names.size()));
  }

  /** How many collections a database has, whatever the `filter`. */
  static void size(Call call) {
    call.setEtag(existing(call).get("_etag"));
    call.answer(200, new BsonDocument("_size", new BsonInt64(served(call).size())));
  }

  static void write(Call call) {
    var patch = call.request().isPatch();
    var old = patch ? existing(call) : current(call);
    if (old != null && call.preconditionFails(old.get("_etag"), false)) {
      return;
    }
    var properties = patch ? old.clone() : new BsonDocument();
    properties.putAll(call.content().asDocument());
    properties.append("_id", id(call)).append("_etag", new BsonObjectId());
    var escaped = BsonUtils.escapeKeys(properties, true).asDocument();
    store(call).replaceOne(Filters.eq(id(call)), escaped, new ReplaceOptions().upsert(true));
    if (old == null && !ofDatabase(call)) {
      call.database().createCollection(call.request().getCollectionName());
    }
    call.setEtag(properties.get("_etag"));
    call.answer(old == null ? 201 : 200, null);
  }

  static void delete(Call call) {
    if (call.preconditionFails(existing(call).get("_etag"), true)) {
      return;
    }
    if (call.request().isDb()) {
      call.database().drop();
    } else {
      store(call).deleteOne(Filters.eq(id(call)));
      call.collection().drop();
    }
    if (call.request().isFilesBucket()) {
      Files.bucket(call).drop();
    }
    call.answer(204, null);
  }

  private static BsonDocument existing(Call call) {
    var properties = current(call);
    if (properties == null) {
      throw Errors.refusal(404, "database '" + call.request().getDBName() + "' does not exist");
    }
    return properties;
  }

  /** Null if the database or collection does not exist. */
  private static BsonDocument current(Call call) {
    if (!ofDatabase(call)) {
      return call.request().getCollectionProps();
    }
    var properties = find(call);
    return properties == null && !names(call).isEmpty()
        ? new BsonDocument("_id", new BsonString(call.request().getDBName()))
        : properties;
  }

  private static BsonDocument find(Call call) {
    var name = ofDatabase(call) ? call.request().getDBName() : call.request().getCollectionName();
    return find(call, id(call), name);
  }

  private static BsonDocument find(Call call, BsonString id, String name) {
    var stored = store(call).find(Filters.eq(id)).first();
    return stored == null ? null : stored.append("_id", new BsonString(name));
  }

  private static BsonDocument describe(Call call, String name) {
    var properties = find(call, new BsonString(PROPERTIES + "." + name), name);
    return properties == null ? new BsonDocument("_id", new BsonString(name)) : properties;
  }

  private static List<String> names(Call call) {
    return call.database().listCollectionNames().into(new ArrayList<>());
  }

  private static List<String> served(Call call) {
    var names = names(call).stream();
    return names.filter(name -> !MongoRequest.isReservedCollectionName(name)).sorted().toList();
  }

  private static BsonString id(Call call) {
    var suffix = ofDatabase(call) ? "" : "." + call.request().getCollectionName();
    return new BsonString(PROPERTIES + suffix);
  }

  private static boolean ofDatabase(Call call) {
    return call.request().isDb() || call.request().isDbMeta() || call.request().isDbSize();
  }

  private static MongoCollection<BsonDocument> store(Call call) {
    return call.database().getCollection(PROPERTIES, BsonDocument.class);
  }
}
