// SQL that PostgreSQL takes, but that CockroachDB refuses or understands otherwise. Tests run on
// PostgreSQL, so only these rules would notice. Before adding to a list of what is allowed, look the
// thing up in the manuals of CockroachDB v25.4 and v26.2.
import { MIGRATIONS } from '../../src/store/db/migrations.js';
import { nameOf, outputsOf, type Parsed, parseStatement, shapeOf, within } from './tree.js';

const words = (list: string): Set<string> => new Set(list.trim().split(/\s+/));

const WRITES = words('InsertStmt UpdateStmt DeleteStmt');
const SCHEMA_CHANGES = words('CreateStmt IndexStmt AlterTableStmt DropStmt');
const OTHER_KINDS = words('SelectStmt TransactionStmt VariableSetStmt');
const SETTINGS = words('idle_in_transaction_session_timeout statement_timeout');
/** By spelling, since the parser reads INT as INT4, and CockroachDB as INT8. */
const TYPES = words('bool decimal int4 int8 interval jsonb text timestamptz uuid');
const AGGREGATES = words('bool_and bool_or count max min sum');
const FUNCTIONS = new Set([
  ...AGGREGATES,
  ...words(
    'now version split_part unnest jsonb_build_object jsonb_strip_nulls jsonb_array_elements',
  ),
]);
const OPERATORS = words('= <> < <= > >= + - * || -> ->>');
/** What CockroachDB's grammar reserves beyond PostgreSQL's, as a name of a column or a table. */
const RESERVED = words('family index nothing');

const schema = await Promise.all(MIGRATIONS.map(({ text }) => parseStatement(text)));
const partialIndexes = schema
  .flatMap(({ all }) => all('IndexStmt'))
  .filter(({ unique, whereClause }) => unique && whereClause);

const calls = ({ all }: Parsed): string[] => all('FuncCall').map((call) => nameOf(call.funcname));
const writes = ({ all }: Parsed): any[] => [...WRITES].flatMap(all);
const constraints = (tree: unknown, ...types: string[]): any[] =>
  within(tree, 'Constraint').filter(({ contype }) => types.includes(contype));
const columnsOf = (elements: any[]): string =>
  String(elements.map(({ IndexElem }) => IndexElem.name).sort());

/** The columns of a table that its CHECK constraints, and its indexes' predicates and expressions, name. */
function checkedColumns(table: string): Set<string> {
  const expressions = schema
    .filter(({ root }) => root.relation?.relname === table)
    .flatMap(({ root }) => [constraints(root, 'CONSTR_CHECK'), root.whereClause, root.indexParams]);
  return new Set(within(expressions, 'ColumnRef').map(({ fields }) => nameOf(fields)));
}

/** Whether the value of an expression may be a number that the two databases type differently. */
function isUncastNumber(node: any): boolean {
  if (node.A_Const) return 'ival' in node.A_Const || 'fval' in node.A_Const;
  if (node.A_Expr) return ['+', '-', '*', '/', '%'].includes(nameOf(node.A_Expr.name));
  if (node.FuncCall) return !/^(jsonb_|bool_|now$)/.test(nameOf(node.FuncCall.funcname));
  if (node.SubLink?.subLinkType === 'EXPR_SUBLINK')
    return outputsOf(node.SubLink.subselect.SelectStmt).some(isUncastNumber);
  if (node.CaseExpr) {
    const results = node.CaseExpr.args.map(({ CaseWhen }: any) => CaseWhen.result);
    return [...results, node.CaseExpr.defresult ?? {}].some(isUncastNumber);
  }
  return (node.CoalesceExpr ?? node.MinMaxExpr)?.args.some(isUncastNumber) ?? false;
}

/** Each rule says whether a statement's text breaks it. */
export const TEXT_RULES = {
  'one statement at a time': ({ kinds }) => kinds.length !== 1,

  'only known kinds of statement: no LISTEN, LOCK, MERGE or DO': ({ kinds }) =>
    kinds.some((kind) => ![WRITES, SCHEMA_CHANGES, OTHER_KINDS].some((set) => set.has(kind))),

  'only known session settings': ({ all }) =>
    all('VariableSetStmt').some(({ name }) => !SETTINGS.has(name)),

  // PgBouncer would leave it on a session that it then gives to another client.
  'a setting lasts for one transaction': ({ all }) =>
    all('VariableSetStmt').some(({ is_local }) => !is_local),

  'only types that mean the same on both': ({ all, tokens }) =>
    all('typeName').some(({ location }) => {
      const spelling = tokens.find(({ start }) => start === location)?.text ?? '';
      return !TYPES.has(spelling.toLowerCase());
    }),

  'no arrays of JSONB': ({ all }) =>
    all('typeName').some(({ names, arrayBounds }) => arrayBounds && nameOf(names) === 'jsonb'),

  'only known functions': (parsed) => calls(parsed).some((name) => !FUNCTIONS.has(name)),

  // Integer division gives a decimal there, and containment scans the whole index.
  'only known operators': ({ all }) =>
    all('A_Expr').some(({ kind, name }) => kind.includes('_OP') && !OPERATORS.has(nameOf(name))),

  'reserved words are quoted': ({ tokens }) =>
    tokens.some(({ text }, index) => {
      const before = tokens[index - 1]?.text ?? '';
      return RESERVED.has(text.toLowerCase()) && !/^(create|unique|drop|do)$/i.test(before);
    }),

  'no system columns': ({ all }) =>
    all('ColumnRef').some(({ fields }) => /^(ctid|[xc]m(in|ax))$/.test(fields.at(-1).String?.sval)),

  'computed numbers are cast before they are read': ({ root }) =>
    outputsOf(root).some(isUncastNumber),

  'every parameter is cast': ({ all }) =>
    all('ParamRef').length !== all('TypeCast').filter(({ arg }) => arg.ParamRef).length,

  'unnest stands in FROM, over arrays that are cast': (parsed) => {
    const proper = parsed
      .all('RangeFunction')
      .flatMap(({ functions }) => functions.map(({ List }: any) => List.items[0].FuncCall))
      .filter((call) => call && nameOf(call.funcname) === 'unnest')
      .filter(({ args }) => args.every((arg: any) => arg.TypeCast?.typeName.arrayBounds));
    return proper.length !== calls(parsed).filter((name) => name === 'unnest').length;
  },

  // CockroachDB resolves a CHECK among all the columns that an update has in scope. A column that is
  // assigned as it is keeps its own name there, and the name is then ambiguous (42702).
  'an update brings no second column of a checked name into scope': ({ all }) =>
    [...all('UpdateStmt'), ...all('InsertStmt')].some((statement) => {
      const { relation, fromClause, targetList, onConflictClause } = statement;
      const renamed = (targetList ?? onConflictClause?.targetList ?? []).flatMap(
        ({ ResTarget: { name, val } }: any) =>
          val.ColumnRef && nameOf(val.ColumnRef.fields) !== name
            ? nameOf(val.ColumnRef.fields)
            : [],
      );
      const joined = within(within(fromClause, 'colnames'), 'sval');
      return [...renamed, ...joined].some((name) => checkedColumns(relation.relname).has(name));
    }),

  // CockroachDB turns it into a join that reads every row, and applies a LIMIT only afterwards.
  'no LATERAL': ({ all }) => all('lateral').length > 0,

  // CockroachDB plans one anew for each row when it cannot turn it into a join.
  'no subquery among the columns of a SELECT': ({ root, all }) =>
    [root, ...all('SelectStmt'), ...all('larg'), ...all('rarg')].some(
      ({ relation, targetList }) => !relation && within(targetList, 'SubLink').length > 0,
    ),

  // CockroachDB runs it as a window function, which holds every row in memory.
  'no ordered aggregate': ({ all }) => all('FuncCall').some((call) => call.agg_order),

  'a table is modified once, unless by plain inserts': (parsed) => {
    const inserts = parsed.all('InsertStmt').filter(({ onConflictClause }) => !onConflictClause);
    return writes(parsed).some(
      (one, _, all) =>
        !inserts.includes(one) &&
        all.some((other) => other !== one && other.relation.relname === one.relation.relname),
    );
  },

  // A cascade is a second modification that the rule above cannot see.
  'foreign keys do not cascade': ({ root }) =>
    constraints(root, 'CONSTR_FOREIGN').some((key) =>
      /[^ar]/.test(`${key.fk_del_action}${key.fk_upd_action}`),
    ),

  'no advisory locks': (parsed) => calls(parsed).some((name) => name.includes('advisory')),

  'no FOR UPDATE, FOR SHARE or SKIP LOCKED': ({ all }) => all('LockingClause').length > 0,

  'no sequential keys': ({ root, all, kinds }) =>
    kinds.includes('CreateSeqStmt') ||
    constraints(root, 'CONSTR_IDENTITY').length > 0 ||
    all('ColumnDef').some(
      (column) =>
        within(column, 'names').some((names) => nameOf(names).includes('serial')) ||
        (constraints(column, 'CONSTR_PRIMARY').length > 0 &&
          /^(int|timestamp)/.test(nameOf(column.typeName.names))),
    ),

  'no exclusion or deferred constraints': ({ root, all }) =>
    constraints(root, 'CONSTR_EXCLUSION', 'CONSTR_ATTR_DEFERRABLE', 'CONSTR_ATTR_DEFERRED').length >
      0 || all('deferrable').length > 0,

  'a table has its primary key from the start, for good': ({ all }) =>
    all('CreateStmt').some((table) => constraints(table, 'CONSTR_PRIMARY').length === 0) ||
    constraints(all('AlterTableStmt'), 'CONSTR_PRIMARY').length > 0,

  // From v26.1 tables are schema_locked, and only some kinds of change lift that lock by themselves.
  'ALTER TABLE only adds columns': ({ all }) =>
    all('AlterTableCmd').some(({ subtype }) => subtype !== 'AT_AddColumn'),

  'a schema change is idempotent': ({ all }) =>
    [...all('CreateStmt'), ...all('IndexStmt')].some((change) => !change.if_not_exists) ||
    [...all('DropStmt'), ...all('AlterTableCmd')].some((change) => !change.missing_ok),

  'ON CONFLICT on a partial index repeats its predicate': ({ all }) =>
    all('InsertStmt').some(({ relation, onConflictClause }) => {
      const target = onConflictClause?.infer;
      return partialIndexes.some(
        (index) =>
          index.relation.relname === relation.relname &&
          (target?.conname === index.idxname ||
            (columnsOf(target?.indexElems ?? []) === columnsOf(index.indexParams) &&
              shapeOf(target.whereClause) !== shapeOf(index.whereClause))),
      );
    }),

  // PostgreSQL's default is weaker than CockroachDB's, and either can be configured.
  'transactions ask to be serializable': ({ all }) =>
    all('TransactionStmt').some(
      ({ kind, options }) =>
        /BEGIN|START/.test(kind) && !within(options, 'sval').includes('serializable'),
    ),
} satisfies Record<string, (parsed: Parsed) => boolean>;

/** Each rule says whether sending a statement, in the transaction that `begin` began, breaks it. */
export const SESSION_RULES = {
  'data is written only in serializable transactions': (parsed, begin) =>
    writes(parsed).length > 0 &&
    (!begin || TEXT_RULES['transactions ask to be serializable'](begin)),

  'the schema is changed only outside transactions': ({ kinds }, begin) =>
    begin !== undefined && kinds.some((kind) => SCHEMA_CHANGES.has(kind)),
} satisfies Record<string, (parsed: Parsed, begin: Parsed | undefined) => boolean>;

/** The rules that a statement's text breaks. */
export async function judgeText(text: string): Promise<string[]> {
  const parsed = await parseStatement(text);
  return Object.entries(TEXT_RULES).flatMap(([rule, breaks]) => (breaks(parsed) ? rule : []));
}

/** The rules that a statement breaks, as it was sent. */
export async function judgeSent(text: string, begunBy: string | undefined): Promise<string[]> {
  const parsed = await parseStatement(text);
  const begin = begunBy === undefined ? undefined : await parseStatement(begunBy);
  return [
    ...(await judgeText(text)),
    ...Object.entries(SESSION_RULES).flatMap(([rule, breaks]) =>
      breaks(parsed, begin) ? rule : [],
    ),
  ];
}
