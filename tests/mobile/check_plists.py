"""Checks the sample's Info.plist and the package's privacy manifest.

Usage: check_plists.py CHECKOUT
"""

import plistlib
import sys
from pathlib import Path

IOS = Path(sys.argv[1], "mobile/ios")
PRIVACY_KEYS = {
    "NSPrivacyTracking",
    "NSPrivacyTrackingDomains",
    "NSPrivacyCollectedDataTypes",
    "NSPrivacyAccessedAPITypes",
}
# For `stat` and `statvfs`.
CATEGORIES = {"NSPrivacyAccessedAPICategoryFileTimestamp", "NSPrivacyAccessedAPICategoryDiskSpace"}

info = plistlib.loads((IOS / "Sample/Info.plist").read_bytes())
assert "_bayou._tcp" in info["NSBonjourServices"], "the sample may not browse for nodes"
privacy = plistlib.loads((IOS / "Sources/Bayou/PrivacyInfo.xcprivacy").read_bytes())
assert set(privacy) == PRIVACY_KEYS, f"the privacy manifest has {sorted(privacy)}"
reasons = privacy["NSPrivacyAccessedAPITypes"]
assert {it["NSPrivacyAccessedAPIType"] for it in reasons} == CATEGORIES, "a call has no reason"
