package standin;

import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonInt64;
import org.bson.json.JsonParseException;
import org.restheart.utils.BsonUtils;

/** Lists, counts and single documents. */
final class Reads {
  private Reads() {}

  static void list(Call call) {
    var request = call.request();
    var size = request.isCount() ? count(call) : -1;
    var documents = request.getPagesize() == 0 ? null : page(call);
    call.setEtag(request.getCollectionProps().get("_etag"));
    call.answer(200, Envelope.list(call, documents, size));
  }

  static void size(Call call) {
    call.setEtag(call.request().getCollectionProps().get("_etag"));
    call.answer(200, new BsonDocument("_size", new BsonInt64(count(call))));
  }

  /** In the standard representation only. */
  static void indexes(Call call) {
    var indexes = call.collection().listIndexes(BsonDocument.class).map(BsonDocument::clone);
    var named = indexes.map(index -> index.append("_id", index.remove("name")));
    call.answer(200, named.into(new BsonArray()));
  }

  static void document(Call call) {
    var id = call.request().getDocumentId();
    var keys = call.request().getProjectionDocument();
    var document = call.collection().find(call.conditions(id)).projection(keys).first();
    if (document == null) {
      throw Errors.refusal(404, "document " + BsonUtils.getIdAsString(id, true) + " does not exist");
    }
    var etag = call.request().isFile() ? Files.etag(document) : document.get("_etag");
    if (!call.notModified(etag)) {
      call.setEtag(etag);
      call.answer(200, Envelope.document(call, Passwords.strip(call, document)));
    }
  }

  private static long count(Call call) {
    var filter = call.request().getFiltersDocument();
    var estimates = call.request().isEstimatedCount() && filter.isEmpty();
    call.response().setHeader("X-Count-Strategy", estimates ? "estimated" : "exact");
    var collection = call.collection();
    return estimates ? collection.estimatedDocumentCount() : collection.countDocuments(filter);
  }

  private static BsonArray page(Call call) {
    var request = call.request();
    var found =
        call.collection()
            .find(request.getFiltersDocument())
            .projection(request.getProjectionDocument())
            .skip((request.getPage() - 1) * request.getPagesize())
            .limit(request.getPagesize());
    try {
      found.sort(request.getSortByDocument());
    } catch (JsonParseException malformed) {
      throw Errors.refusal(400, "illegal sort parameter");
    }
    for (var hint : request.getHint() == null ? new BsonArray() : request.getHintValue()) {
      if (hint.isString()) {
        found.hintString(hint.asString().getValue());
      } else {
        found.hint(hint.asDocument());
      }
    }
    return found.map(document -> Passwords.strip(call, document)).into(new BsonArray());
  }
}
