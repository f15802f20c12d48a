export { compare, format, parse, type TorVersion } from "../../spec/document/TorVersion.ts"
