//! Values, which are small and own nothing.

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(pub u32);
    )*};
}

ids! {
    /// Strings are interned, so equal ones have one id.
    TextId,
    TableId,
    ClosureId,
    CellId,
    CoroutineId,
    UnitId,
    /// A function of the library.
    NativeId
}

/// The library starts with these, because others hand them out.
impl NativeId {
    pub const NEXT: Self = Self(0);
    pub const NEXT_ITEM: Self = Self(1);
    pub const NEXT_MATCH: Self = Self(2);
    pub const RESUME_WRAPPED: Self = Self(3);
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Nil,
    Bool(bool),
    Number(f64),
    Text(TextId),
    Table(TableId),
    Closure(ClosureId),
    Native(NativeId),
    /// A function of the library, with a table that holds its state.
    Bound(NativeId, TableId),
    Coroutine(CoroutineId),
    /// `cjson.null`.
    Null,
    /// What the register of a captured local holds. Scripts never see one.
    Cell(CellId),
}

impl Value {
    #[inline]
    pub fn is_nil(self) -> bool {
        matches!(self, Self::Nil)
    }

    #[inline]
    pub fn is_true(self) -> bool {
        !matches!(self, Self::Nil | Self::Bool(false))
    }

    pub fn is_function(self) -> bool {
        matches!(self, Self::Closure(_) | Self::Native(_) | Self::Bound(..))
    }

    /// Numbers serve wherever strings do.
    pub fn is_textual(self) -> bool {
        matches!(self, Self::Text(_) | Self::Number(_))
    }

    pub fn kind(self) -> Word {
        match self {
            Self::Nil => Word::Nil,
            Self::Bool(_) => Word::Boolean,
            Self::Number(_) => Word::Number,
            Self::Text(_) => Word::String,
            Self::Table(_) => Word::Table,
            Self::Closure(_) | Self::Native(_) | Self::Bound(..) => Word::Function,
            Self::Coroutine(_) => Word::Thread,
            Self::Null | Self::Cell(_) => Word::Userdata,
        }
    }

    pub fn type_name(self) -> &'static str {
        self.kind().text()
    }

    /// The same for equal values, and different for others of the same type.
    #[inline]
    pub fn identity(self) -> u64 {
        match self {
            Self::Nil | Self::Null => 0,
            Self::Bool(truth) => truth.into(),
            // Adding zero makes the two zeros one.
            Self::Number(number) => (number + 0.0).to_bits(),
            Self::Text(TextId(id)) | Self::Cell(CellId(id)) => id.into(),
            Self::Table(TableId(id)) => 1 << 32 | u64::from(id),
            Self::Closure(ClosureId(id)) => 2 << 32 | u64::from(id),
            Self::Native(NativeId(id)) => 3 << 32 | u64::from(id),
            Self::Bound(_, TableId(id)) => 4 << 32 | u64::from(id),
            Self::Coroutine(CoroutineId(id)) => 5 << 32 | u64::from(id),
        }
    }
}

macro_rules! conversions {
    ($($from:ty => $convert:expr,)*) => {$(
        impl From<$from> for Value {
            #[inline]
            fn from(from: $from) -> Self {
                $convert(from)
            }
        }
    )*};
}

conversions! {
    bool => Value::Bool,
    f64 => Value::Number,
    usize => |count| Value::Number(count as f64),
    i64 => |integer| Value::Number(integer as f64),
    TextId => Value::Text,
    TableId => Value::Table,
    Word => |word| Value::Text(TextId(word as u32)),
}

macro_rules! words {
    ($($name:ident $text:literal)*) => {
        /// Strings that the engine needs at hand. They are interned first, in this order.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Word {
            $($name),*
        }

        impl Word {
            pub const TEXTS: &[&str] = &[$($text),*];

            pub fn text(self) -> &'static str {
                Self::TEXTS[self as usize]
            }
        }
    };
}

words! {
    Nil "nil" Boolean "boolean" Number "number" String "string" Table "table"
    Function "function" Thread "thread" Userdata "userdata"
    Index "__index" NewIndex "__newindex" Call "__call" Concat "__concat"
    Add "__add" Subtract "__sub" Multiply "__mul" Divide "__div" Modulo "__mod" Power "__pow"
    Negate "__unm" Equal "__eq" Less "__lt" LessOrEqual "__le"
    ToString "__tostring" Metatable "__metatable"
    Keys "KEYS" Arguments "ARGV" Count "n"
    Ok "ok" Error "err" Double "double" BigNumber "big_number" Map "map" Set "set"
    Verbatim "verbatim_string" Format "format"
}
