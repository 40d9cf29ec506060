package standin;

import com.mongodb.client.MongoClient;
import com.mongodb.client.MongoCollection;
import com.mongodb.client.MongoDatabase;
import com.mongodb.client.model.Filters;
import java.util.ArrayList;
import org.bson.BsonDocument;
import org.bson.BsonObjectId;
import org.bson.BsonString;
import org.bson.BsonValue;
import org.bson.conversions.Bson;
import org.restheart.exchange.MongoRequest;
import org.restheart.exchange.MongoResponse;
import org.restheart.utils.RepresentationUtils;

/** One request, its response, and the place in MongoDB that its path names. */
record Call(MongoRequest request, MongoResponse response, MongoClient client) {
  MongoDatabase database() {
    return client.getDatabase(request.getDBName());
  }

  MongoCollection<BsonDocument> collection() {
    return database().getCollection(request.getCollectionName(), BsonDocument.class);
  }

  /** The body, as RESTHeart's content injector has parsed it. */
  BsonValue content() {
    var content = request.getContent();
    return content == null ? new BsonDocument() : content;
  }

  /** The `filter` and `shardkey` parameters together. */
  Bson conditions() {
    var conditions = new ArrayList<Bson>();
    conditions.add(request.getFiltersDocument());
    if (request.getShardKey() != null) {
      conditions.add(request.getShardKey());
    }
    return Filters.and(conditions);
  }

  Bson conditions(BsonValue id) {
    return Filters.and(Filters.eq("_id", id), conditions());
  }

  void answer(int status, BsonValue content) {
    response.setStatusCode(status);
    response.setContent(content);
  }

  void answerCreated(BsonValue id) {
    var collection = request.getExchange().getRequestURL();
    response.setStatusCode(201);
    response.setHeader("Location", RepresentationUtils.getReferenceLink(collection, id));
  }

  void setEtag(BsonValue etag) {
    if (text(etag) != null) {
      response.setHeader("ETag", text(etag));
    }
  }

  /** Answers 304, and says so, if the client has this version. Fails unless it is an ObjectId. */
  boolean notModified(BsonValue etag) {
    var same = etag != null && text((BsonObjectId) etag).equals(request.getHeader("If-None-Match"));
    if (same) {
      response.setStatusCode(304);
    }
    return same;
  }

  /** Answers 409 or 412, and says so, if `If-Match` is missing but required, or is wrong. */
  boolean preconditionFails(BsonValue etag, boolean required) {
    var expected = request.getETag();
    if (expected == null && etag != null && (required || request.isForceEtagCheck())) {
      response.setInError(409, "the request needs an If-Match header");
    } else if (expected != null && !expected.equals(text(etag))) {
      response.setStatusCode(412);
    } else {
      return false;
    }
    response.getHeaders().remove("ETag");
    setEtag(etag);
    return true;
  }

  private static String text(BsonValue etag) {
    return switch (etag) {
      case BsonObjectId id -> id.getValue().toHexString();
      case BsonString string -> string.getValue();
      case null, default -> null;
    };
  }
}
