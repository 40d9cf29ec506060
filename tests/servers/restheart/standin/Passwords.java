package standin;

import java.util.List;
import java.util.UUID;
import org.bson.BsonArray;
import org.bson.BsonDocument;
import org.bson.BsonString;
import org.bson.BsonValue;

/** What RESTHeart's `mongoRealmAuthenticator` does to `password` in `/restheart/users`. */
final class Passwords {
  private static final String FIELD = "password";

  private Passwords() {}

  /** Hashes only a top-level string in JSON, and nothing in a bulk PATCH. */
  static void guard(Call call) {
    var request = call.request();
    if (!applies(call)) {
      return;
    }
    if (request.isGet() && isNamedIn(request.getFiltersDocument())) {
      throw Errors.refusal(403, "a filter may not name the password");
    }
    if (request.isWriteDocument() && request.isContentTypeJson()) {
      var content = call.content();
      var documents = content instanceof BsonArray list && request.isPost() ? list : List.of(content);
      // The nth password goes to the nth document, even if an earlier document has none.
      var count = documents.stream().filter(Passwords::hasPassword).count();
      documents.stream().limit(count).forEach(document -> document.asDocument().put(FIELD, hash()));
    }
  }

  static BsonDocument strip(Call call, BsonDocument document) {
    if (applies(call)) {
      document.remove(FIELD);
    }
    return document;
  }

  private static boolean applies(Call call) {
    return "restheart".equalsIgnoreCase(call.request().getDBName())
        && "users".equalsIgnoreCase(call.request().getCollectionName());
  }

  private static boolean hasPassword(BsonValue value) {
    return value instanceof BsonDocument document && document.isString(FIELD);
  }

  /** Does not look into arrays, and so not into `$and`. */
  private static boolean isNamedIn(BsonValue filter) {
    return filter instanceof BsonDocument document
        && (document.containsKey(FIELD)
            || document.values().stream().anyMatch(Passwords::isNamedIn));
  }

  /** Nobody signs in here, so it only has to start as bcrypt's do, and to differ each time. */
  private static BsonString hash() {
    return new BsonString("$2a$" + UUID.randomUUID());
  }
}
