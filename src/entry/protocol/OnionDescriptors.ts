export {
  build,
  type Draft,
  type IntroductionPoint,
  open,
  type Opened,
  type Verified,
  verify,
} from "../../protocol/onion/Descriptors.ts"
