export { compile, none, type PathRules, type Rules } from "../../protocol/path/Rules.ts"
