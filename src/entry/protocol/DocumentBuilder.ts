export {
  type BuiltRelay,
  type DocumentBuilder,
  make,
  type RelayOptions,
} from "../../protocol/document/DocumentBuilder.ts"
