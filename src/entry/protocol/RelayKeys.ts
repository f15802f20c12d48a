export {
  type Certified,
  certify,
  generate,
  identityOf,
  type RelayKeys,
} from "../../protocol/relay/RelayKeys.ts"
