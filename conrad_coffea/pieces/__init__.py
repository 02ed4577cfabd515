"""The flow, the trees and ABCD as a library, for tables in memory and for anybody's processor."""
