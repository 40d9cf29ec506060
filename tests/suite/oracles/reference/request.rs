//! A request, as both evaluators are asked it.

#[derive(Clone, Debug)]
pub struct Request {
    pub method: &'static str,
    pub path: String,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    Collection,
    Document,
    Bulk,
    /// A path with no collection behind it.
    Route,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Read,
    Create,
    Update,
    Delete,
}

impl Request {
    pub fn action(&self) -> Action {
        match self.method {
            "GET" => Action::Read,
            "POST" => Action::Create,
            "DELETE" => Action::Delete,
            _ => Action::Update,
        }
    }

    pub fn collection(&self) -> Option<&str> {
        self.path
            .split('/')
            .nth(1)
            .filter(|_| self.target != Target::Route)
    }

    pub fn collection_path(&self) -> String {
        self.collection()
            .map_or(self.path.clone(), |name| format!("/{name}"))
    }
}
