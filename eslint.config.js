import tseslint from "typescript-eslint"
import { noImportCycle } from "./scripts/no-import-cycle.js"

const ban = (regex, message) => ({ regex, message })
const above = (...layers) => ban(`^(\\.\\./)+(${layers.join("|")})/`, "Imports point down the layers.")
const barrels = ban(
  "^(effect|@effect/(platform|platform-node|cli))$",
  "Import by module: barrels load slowly.",
)
const platform = [
  ban(
    "^(node:|undici|@effect/platform-node)",
    "Only src/runtime/node, src/promise and src/cli touch the platform.",
  ),
  ban("^\\..*/node/", "Portable code does not import the Node layer."),
]
const imports = (...patterns) => ["error", { patterns: [barrels, ...patterns] }]

const nodeGlobals = ["Buffer", "process", "setImmediate", "require"]
const worldGlobals = ["setTimeout", "setInterval", "performance", "crypto", "fetch"]
const insecure = { object: "Math", property: "random", message: "Randomness comes from Entropy." }
const clock = { object: "Date", property: "now", message: "Time comes from the Clock, or in an event." }
const portable = {
  "no-restricted-globals": ["error", ...nodeGlobals, ...worldGlobals],
  "no-restricted-properties": ["error", insecure, clock],
}
const pure = ban("^effect/(Clock|Random)$", "Time and randomness arrive as arguments.")

export default tseslint.config(
  { ignores: ["dist", "coverage"] },
  tseslint.configs.recommended,
  {
    rules: {
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }],
      "@typescript-eslint/no-empty-object-type": ["error", { allowInterfaces: "with-single-extends" }],
      eqeqeq: "error",
    },
  },
  { files: ["test/**", "bench/**"], rules: { "@typescript-eslint/no-explicit-any": "off" } },
  {
    files: ["src/**/*.ts"],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { local: { rules: { "no-import-cycle": noImportCycle } } },
    rules: {
      "local/no-import-cycle": "error",
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-unsafe-member-access": "error",
      "@typescript-eslint/no-unsafe-return": "error",
      "no-restricted-imports": imports(),
      "no-restricted-properties": ["error", insecure],
      "no-restricted-syntax": [
        "error",
        {
          selector:
            "ExportNamedDeclaration > VariableDeclaration > VariableDeclarator:not([id.typeAnnotation]):not([init.type='ArrowFunctionExpression'])",
          message: "An exported constant needs a type annotation.",
        },
        { selector: "NewExpression[callee.name='Date'][arguments.length=0]", message: clock.message },
        { selector: "ImportDeclaration[source.value='effect/Random']", message: insecure.message },
      ],
    },
  },
  {
    files: ["src/spec/**"],
    rules: {
      ...portable,
      "no-restricted-imports": imports(
        above("protocol", "runtime", "promise", "cli", "entry"),
        pure,
        ...platform,
      ),
    },
  },
  {
    files: ["src/protocol/**"],
    rules: {
      ...portable,
      "no-restricted-imports": imports(above("runtime", "promise", "cli", "entry"), pure, ...platform),
    },
  },
  {
    files: ["src/runtime/**"],
    ignores: ["src/runtime/node/**"],
    rules: { ...portable, "no-restricted-imports": imports(above("promise", "cli", "entry"), ...platform) },
  },
  {
    files: ["src/runtime/node/**"],
    rules: { "no-restricted-imports": imports(above("promise", "cli", "entry")) },
  },
  { files: ["src/promise/**"], rules: { "no-restricted-imports": imports(above("cli", "entry")) } },
  { files: ["src/cli/**"], rules: { "no-restricted-imports": imports(above("entry")) } },
)
