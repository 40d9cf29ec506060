// One process, so that the tests share one browser.

import "./session.js";
import "./acl.js";
import "./records.js";
import "./revocations.js";
import "./saving.js";
import "./history.js";
import "./matrix.js";
import "./inspection.js";
import "./hostile.js";
