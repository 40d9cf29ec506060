# shellcheck shell=bash
# Installs what the tests, the linters and the benchmark need. Sourced by their scripts.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
sources=$root/tests/servers
backends=$(realpath -m "${DOCGATE_BACKENDS_DIR:-$root/.backends}")

die() {
  echo "error: $*" >&2
  exit 1
}

# need COMMAND ADVICE
need() {
  command -v "$1" >/dev/null || die "$1 is not installed: $2"
}

# installed NAME RECIPE FILE...
# Prints the folder that `RECIPE FOLDER FILE...` has filled, and runs that first if need be. The
# folder is named after the recipe and the files, so a change never disturbs a running server.
installed() (
  local name=$1 recipe=$2 digest folder
  shift 2
  need flock "it comes with util-linux"
  digest=$({ declare -f "$recipe" && cat "$@"; } | sha256sum)
  folder=$backends/$name-${digest:0:12}
  mkdir -p "$backends"
  exec 9>"$backends/$name.lock"
  flock 9
  if [[ ! -e $folder/.installed ]]; then
    echo "installing $name into $folder" >&2
    rm -rf "$folder"
    mkdir "$folder"
    "$recipe" "$folder" "$@" >&2
    touch "$folder/.installed"
  fi
  echo "$folder"
)

mongodb_folder() { installed mongodb conda_recipe "$sources/mongodb/conda.txt"; }
nginx_folder() { installed nginx conda_recipe "$sources/nginx/conda.txt"; }
jq_folder() { installed jq conda_recipe "$sources/jq/conda.txt"; }
eve_folder() { installed eve python_recipe "$sources/eve/requirements.txt"; }
fastapi_folder() { installed fastapi python_recipe "$sources/fastapi/requirements.txt"; }
bench_folder() { installed bench python_recipe "$root/scripts/lib/bench/requirements.txt"; }
peers_folder() { installed peers debian_recipe "$root/scripts/lib/bench/packages.txt"; }
linters_folder() { installed linters python_recipe "$root/scripts/lib/linters.txt"; }
shellcheck_folder() { installed shellcheck conda_recipe "$root/scripts/lib/shellcheck.txt"; }
selene_folder() { installed selene conda_recipe "$root/scripts/lib/selene.txt"; }
restify_folder() { installed restify npm_recipe "$sources"/restify/{*.js,*.json,.npmrc}; }
feathers_folder() { installed feathers npm_recipe "$sources"/feathers/{*.js,*.json,.npmrc}; }
express_folder() { installed express npm_recipe "$sources"/express/{*.js,*.json,.npmrc}; }
oidc_folder() { installed oidc npm_recipe "$sources"/oidc/{*.js,*.json,.npmrc}; }
console_folder() { installed console npm_recipe "$root"/tests/console/{package*.json,.npmrc}; }
undertow_folder() { installed undertow maven_recipe "$sources/undertow/pom.xml"; }
restheart_folder() { installed restheart maven_recipe "$sources/restheart/pom.xml"; }
stand_in_folder() { installed stand-in stand_in_recipe "$sources"/restheart/{pom.xml,standin/*.java}; }

python_recipe() {
  need python3 "install Python 3.11 or later"
  python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "$(python3 --version) is too old: install Python 3.11 or later"
  python3 -m venv "$1" || die "cannot make a Python environment: on Debian, install python3-venv"
  "$1/bin/pip" install --quiet --disable-pip-version-check --no-deps --requirement "$2"
}

conda_recipe() {
  need micromamba "it installs $(<"$2") from conda-forge; docs/testing.md says how to do without"
  micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$1" --file "$2"
}

# Unpacks without installing, so that it needs no root and starts no service.
debian_recipe() {
  local package
  need apt-get "the benchmark's peers are Debian 12 packages"
  (cd "$1" && xargs apt-get download --quiet=2 <"$2") ||
    die "cannot fetch the packages in $2: this needs Debian 12, after apt-get update"
  for package in "$1"/*.deb; do dpkg-deb --extract "$package" "$1"; done
}

npm_recipe() {
  need npm "install Node.js 20 or later"
  cp "${@:2}" "$1"
  (cd "$1" && npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error)
}

maven_recipe() {
  need mvn "install Maven"
  mvn --batch-mode --quiet --strict-checksums --file "$2" \
    org.apache.maven.plugins:maven-dependency-plugin:2.8:copy-dependencies \
    -DincludeScope=runtime -DoutputDirectory="$1"
}

stand_in_recipe() {
  local home restheart
  home=$(jdk25)
  restheart=$(restheart_folder)
  "$home/bin/javac" -proc:none -cp "$(classpath "$restheart")" -d "$1" "${@:3}"
  "$home/bin/jar" --create --file "$1/stand-in.jar" -C "$1" standin
}

# Prints the path of a Chromium. As root on Debian, it installs one if there is none.
chromium_path() (
  local advice="install it, or set DOCGATE_TEST_CHROMIUM to its path"
  # Several tests ask at once, and one that is half installed is on the path already.
  need flock "it comes with util-linux"
  mkdir -p "$backends"
  exec 9>"$backends/chromium.lock"
  flock 9
  if [[ -n ${DOCGATE_TEST_CHROMIUM:-} ]]; then
    command -v "$DOCGATE_TEST_CHROMIUM" || die "DOCGATE_TEST_CHROMIUM does not name a program"
  elif ! { command -v chromium || command -v chromium-browser || command -v google-chrome; }; then
    { ((EUID == 0)) && command -v apt-get >/dev/null; } || die "Chromium is not installed: $advice"
    echo "installing Chromium" >&2
    { apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
      chromium fonts-liberation; } >&2 || die "apt-get could not install Chromium: $advice"
    command -v chromium
  fi
)

# Prints the home of a JDK that can run RESTHeart 9, and installs one if there is none.
jdk25() {
  local home version
  for home in "${JAVA_HOME:-}" /usr/lib/jvm/*; do
    [[ -n $home && -x $home/bin/javac && -r $home/release ]] || continue
    version=$(sed -n 's/^JAVA_VERSION="\([0-9]*\).*/\1/p' "$home/release")
    if ((${version:-0} >= 25)); then
      echo "$home"
      return
    fi
  done
  home=$(installed jdk conda_recipe "$sources/restheart/conda.txt")
  echo "$home/lib/jvm"
}

# classpath FOLDER
classpath() {
  local jars=("$1"/*.jar) IFS=:
  echo "${jars[*]}"
}
