export {
  type BadAddress,
  fromIdentity,
  isOnion,
  type OnionAddress,
  parse,
} from "../../protocol/onion/OnionAddress.ts"
